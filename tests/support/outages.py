"""Ways for one Redis server to fail. Each is a context, at whose end it is well again."""

import contextlib

from support.redis_groups import ask


def frozen(redis):
    return redis.frozen()


@contextlib.contextmanager
def killed(redis):
    redis.client.save()
    redis.kill()
    yield
    redis.start()


@contextlib.contextmanager
def out_of_memory(redis):
    redis.client.config_set("maxmemory", 1)
    yield
    redis.client.config_set("maxmemory", 0)


@contextlib.contextmanager
def demoted(redis):
    # Its own port, so that it never finds a primary.
    ask(redis, "REPLICAOF", "127.0.0.1", redis.port)
    yield
    ask(redis, "REPLICAOF", "NO", "ONE")


ALL = [frozen, killed, out_of_memory, demoted]
