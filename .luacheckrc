std = "lua51"
max_line_length = 120
files["src"] = { read_globals = { "ARGV", "KEYS", "redis", "struct" } }
