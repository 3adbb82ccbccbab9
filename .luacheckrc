std = "lua51"
max_line_length = 120
files["src"] = { read_globals = { "ARGV", "KEYS", "redis", "struct" } }
-- These two files are sent to Redis before each admission script, which uses what they define.
files["src/store/redis/bucket.lua"] = { ignore = { "211" } }
files["src/store/redis/windows.lua"] = { ignore = { "211" } }
files["src/store/redis/admit*.lua"] = {
  read_globals = { "BUCKET_BYTES", "LIMITS", "LIMITS_BYTES", "spend", "expiry", "windows_with" },
}
files["benches/peers"] = { std = "ngx_lua" }
files["benches/wrk.lua"] = { std = "luajit", globals = { "delay", "done", "init", "request", "response" } }
