"""Judges a backend's record of a fault run."""

from collections import Counter, defaultdict
from dataclasses import dataclass


@dataclass
class Findings:
    # Broken promises.
    unsigned: int = 0
    twice: int = 0
    over_quota: int = 0
    # What the manual allows for.
    twice_in_gap: int = 0
    over_quota_in_gap: int = 0
    retried: int = 0

    @property
    def broken(self):
        return self.unsigned + self.twice + self.over_quota


def audit(arrivals, signers, quotas, forgotten):
    """`signers` has the consumer that signed each target, and `forgotten` the targets whose admission a failover lost.

    Each forgotten admission excuses one more arrival of its own request, and one request over its consumer's quota.
    """
    findings, copies, admitted, excused = Findings(), defaultdict(Counter), Counter(), Counter()
    for arrival in arrivals:
        target, request_id = arrival["target"], arrival["request_id"]
        if target not in signers or arrival["consumer"] != signers[target]:
            findings.unsigned += 1
            continue
        copies[target][request_id] += 1
        if copies[target][request_id] == 1:
            admitted[signers[target]] += 1
        elif copies[target][request_id] == 2 and arrival["method"] == "GET":
            findings.retried += 1
        else:
            findings.twice += 1
    losses = Counter(forgotten)
    for target, request_ids in copies.items():
        in_gap = min(len(request_ids) - 1, losses[target])
        findings.twice_in_gap += in_gap
        findings.twice += len(request_ids) - 1 - in_gap
        excused[signers[target]] += losses[target]
    for consumer, quota in quotas.items():
        excess = max(0, admitted[consumer] - quota)
        findings.over_quota_in_gap += min(excess, excused[consumer])
        findings.over_quota += max(0, excess - excused[consumer])
    return findings
