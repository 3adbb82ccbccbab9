std = "lua51"
max_line_length = 120
files["src"] = { read_globals = { "ARGV", "KEYS", "redis", "struct" } }
files["benches/peers"] = { std = "ngx_lua" }
files["benches/wrk.lua"] = { std = "luajit", globals = { "delay", "done", "init", "request", "response" } }
