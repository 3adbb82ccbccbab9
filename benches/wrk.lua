-- Sends requests that were signed beforehand, each once. They are all of one size, back to back in a file.
-- Arguments: the file; a request's size; the status expected; the mode and its number.
--   flat       as fast as replies come
--   paced N    N a second, on a fixed schedule
--   count N    N in all, looking at each reply's status, and then exit

local ffi = require("ffi")
ffi.cdef("int clock_gettime(int clock, long *time);")
local clock = ffi.new("long[2]")

local function milliseconds()
  ffi.C.clock_gettime(1, clock)
  return tonumber(clock[0]) * 1e3 + tonumber(clock[1]) / 1e6
end

local function fail(cause)
  io.stderr:write(cause, "\n")
  os.exit(1)
end

local file, size

function init(args)
  file, size = assert(io.open(args[1], "rb")), tonumber(args[2])
  file:setvbuf("full", 2 ^ 18)
  local expected, mode, number, done, start = tonumber(args[3]), args[4], tonumber(args[5]), 0, nil
  if mode == "paced" then
    function delay()
      start, done = start or milliseconds(), done + 1
      return math.max(0, math.floor(start + done * 1000 / number - milliseconds()))
    end
  elseif mode == "count" then
    function response(status, _, body)
      done = done + 1
      if status ~= expected then
        fail("a reply was " .. status .. ": " .. body)
      elseif done == number then
        os.exit(0)
      end
    end
  end
  print("ready")
  io.flush()
end

function request()
  return file:read(size) or fail("the signed requests ran out; raise --peak-rate")
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests": %d, "seconds": %f, "refused": %d, "broken": %d, "p50": %d, "p99": %d}',
    summary.requests, summary.duration / 1e6, errors.status,
    errors.connect + errors.read + errors.write + errors.timeout, latency:percentile(50), latency:percentile(99)
  ))
end
