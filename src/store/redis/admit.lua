-- Decides a batch of requests in order: are the records current, is the nonce new, do the limits
-- have room? Only a request that passes all three records its nonce and is charged.
--
-- The calls to Redis are made for the batch, not for each request, and all reads come before the
-- first write: if Redis is full or has become a replica, that write fails and nothing is half done.
-- Most of the cost is Lua's own calls, strings and tables, so the arguments are unpacked in bulk too.
--
-- KEYS: the consumers' buckets, the users' buckets, the consumers' records, the tokens' records,
-- the windows, the receipt, and the nonce sets.
-- ARGV: the columns that batch.rs packs.
-- Reply: the call's id and the time; a letter for each request; each bucket as it was before. From
-- these the gateway works out the limit headers. With no letters, the batch came too late to be run.

local KEYS, call, pack, parse = KEYS, redis.call, struct.pack, struct.unpack
local byte, find, min, UNLIMITED = string.byte, string.find, math.min, math.huge
local header, revisions, packed_epochs, packed_plans, packed_sets, packed_nonces, requests, runs = unpack(ARGV)
local id, retried, deadline, last_bucket, last_user, last_consumer, last_token = parse('<c8BdHHHH', header)
local WINDOWS, RECEIPT = last_token + 1, last_token + 2
local BUCKET = '<ddddddd' -- epoch, updated, debt, and the counts of the minute, hour, day and month
local COST, JITTER = 3600000000, 5000000 -- as in limits/bucket.rs

-- The gateway lost the connection, and cannot know whether its first attempt ran.
if retried == 1 then
  local receipt = call('GET', KEYS[RECEIPT])
  if receipt and string.sub(receipt, 1, #id) == id then
    return receipt
  end
end

local time = call('TIME')
local second = tonumber(time[1])
local now = second * 1000000 + tonumber(time[2])
local reply = id .. pack('<d', now)

-- The gateway has answered 503 by now, and a refused request must spend nothing.
if now > deadline then
  return reply
end

-- stored[i] is the value of KEYS[i].
local stored = call('MGET', unpack(KEYS, 1, WINDOWS))

-- A document begins with its revision. One call compares them all, and fails where one is missing.
local stale
if select(2, pcall(pack, string.rep('c16', last_token - last_user), unpack(stored, last_user + 1, last_token)))
  ~= revisions then
  stale = {}
  for record = last_user + 1, last_token do
    local revision = parse('c16', revisions, (record - last_user) * 16 - 15)
    stale[record] = string.sub(stored[record] or '', 1, 16) ~= revision
  end
end

-- For each timestamp window ever used, the latest timestamp admitted under it. When the window is
-- widened, this tells which of the newly acceptable timestamps have already lost their nonces.
local windows, windows_changed = {}, false
for at = 1, #(stored[WINDOWS] or ''), 16 do
  local window, latest = parse('<dd', stored[WINDOWS], at)
  windows[window] = latest
end

-- A second's nonces are a hash. Ten bits of a nonce's fingerprint choose the field, and the value is
-- the other 8 bytes of each, end to end: a quarter of the memory that a member of a set takes.
local sets, next_set = {}, 1
while next_set <= #packed_sets do
  local timestamp, window, count, first_field = parse('<ddB', packed_sets, next_set)
  local fields = { parse(string.rep('c2', count), packed_sets, first_field) }
  local forgotten = timestamp + window < second
  for other_window, latest in pairs(windows) do
    forgotten = forgotten or timestamp <= latest and timestamp + other_window < second
  end
  local values = call('HMGET', KEYS[RECEIPT + #sets + 1], unpack(fields, 1, count))
  sets[#sets + 1] = {
    timestamp = timestamp, window = window, forgotten = forgotten, may_be_new = not values[1],
    fields = fields, values = values, writes = {}, count = 0,
  }
  next_set = first_field + 2 * count
end

-- Limits are: the rate per hour (0 for none), the most debt allowed, and the four quotas (or UNLIMITED).
local plans = {}
for at = 1, #packed_plans, 97 do
  plans[#plans + 1] = {
    enforce = byte(packed_plans, at) == 1,
    consumer = { parse('<dddddd', packed_plans, at + 1) },
    user = last_user > last_bucket and { parse('<dddddd', packed_plans, at + 49) },
  }
end

-- When the UTC periods began, in microseconds.
local MINUTE, HOUR, DAY = 60000000, 3600000000, 86400000000
local this_minute, this_hour = (second - second % 60) * 1000000, (second - second % 3600) * 1000000
local today = (second - second % 86400) * 1000000

-- Years are counted from March, so that the leap day comes last.
local function this_month()
  local floor, of_era = math.floor, (today / DAY + 719468) % 146097
  local year = floor((of_era - floor(of_era / 1460) + floor(of_era / 36524) - floor(of_era / 146096)) / 365)
  local of_year = of_era - (365 * year + floor(year / 4) - floor(year / 100))
  return today - (of_year - floor((153 * floor((5 * of_year + 2) / 153) + 2) / 5)) * DAY
end

-- A bucket in use is BUCKET's seven numbers, then its limits, then whether it has been charged.
local buckets = {}
for index = 1, last_user do
  stored[index] = stored[index] or pack(BUCKET, 0, 0, 0, 0, 0, 0, 0)
end

-- The bucket as of now: debt paid off, and ended periods emptied.
local function advanced(index, epoch, limits)
  local bucket = buckets[index]
  local own_epoch, updated, debt, minute, hour, day, month, _, charged
  if not bucket then
    own_epoch, updated, debt, minute, hour, day, month = parse(BUCKET, stored[index])
  elseif bucket[8] ~= limits then
    own_epoch, updated, debt, minute, hour, day, month, _, charged = unpack(bucket)
  else
    return bucket
  end
  if own_epoch ~= epoch then
    updated, debt = 0, 0
  end
  if updated < this_minute then
    minute = 0
    hour = updated < this_hour and 0 or hour
    day = updated < today and 0 or day
    month = updated < today and updated < this_month() and 0 or month
  end
  debt = (debt < limits[2] and debt or limits[2]) - (now > updated and now - updated or 0) * limits[1]
  updated = updated > now and updated <= now + JITTER and updated or now
  bucket = { epoch, updated, debt > 0 and debt or 0, minute, hour, day, month, limits, charged or false }
  buckets[index] = bucket
  return bucket
end

-- How many more requests fit, perhaps with a fraction.
local function room_in(bucket)
  local limits = bucket[8]
  return min(limits[1] > 0 and (limits[2] - bucket[3]) / COST or UNLIMITED,
    limits[3] - bucket[4], limits[4] - bucket[5], limits[5] - bucket[6], limits[6] - bucket[7])
end

local function charge(bucket, count)
  local debt, most = bucket[3] + count * COST, bucket[8][2]
  bucket[3], bucket[4], bucket[5] = debt < most and debt or most, bucket[4] + count, bucket[5] + count
  bucket[6], bucket[7], bucket[9] = bucket[6] + count, bucket[7] + count, true
end

local epochs = { parse('<' .. string.rep('I4', last_consumer - last_user), packed_epochs) }
local nonces = { parse(string.rep('c8', #packed_nonces / 8), packed_nonces) }
local letters, any_admitted = {}, false

-- A run is the requests in a row that have the same payers and plan, and so can be charged together.
-- What is given of it, and of a request, are places in the batch's lists; 0 is none.
local function decide_run(first, last, consumer, plan_at, bucket_at, user_at)
  local admitted = 0
  local bucket, user, room -- worked out for the first request that gets as far as the limits
  for request = first, last do
    local token, set_at, field = byte(requests, request * 3 - 2, request * 3)
    local set, nonce = sets[set_at], nonces[request]
    local seen = set and set.values[field]
    if stale and (stale[last_user + consumer] or token > 0 and stale[last_consumer + token]) then
      letters[request] = 's'
    elseif set and set.forgotten then
      letters[request] = 'o'
    elseif seen and find(seen, nonce, 1, true) then
      letters[request] = 'r'
    else
      if not room then
        local plan, epoch = plans[plan_at], epochs[consumer]
        bucket = advanced(bucket_at, epoch, plan.consumer)
        user = user_at > 0 and advanced(last_bucket + user_at, epoch, plan.user)
        room = not plan.enforce and UNLIMITED or user and min(room_in(bucket), room_in(user)) or room_in(bucket)
      end
      if admitted + 1 > room then
        letters[request] = 'l'
      else
        letters[request], admitted = 'a', admitted + 1
        if set then
          local value, writes, count = seen and seen .. nonce or nonce, set.writes, set.count + 2
          writes[count - 1] = set.fields[field]
          writes[count], set.values[field], set.count = value, value, count
        end
      end
    end
  end
  if admitted > 0 then
    any_admitted = true
    charge(bucket, admitted)
    if user then
      charge(user, admitted)
    end
  end
  return last
end

local decided = 0
for at = 1, #runs, 5 do
  decided = decide_run(decided + 1, byte(runs, at, at + 4))
end
reply = reply .. table.concat(letters) .. table.concat(stored, '', 1, last_user)
if not any_admitted then
  return reply
end

for index, set in ipairs(sets) do
  if set.count > 0 then
    call('HSET', KEYS[RECEIPT + index], unpack(set.writes))
    -- Under a narrower window this shortens the life of a set that was not new, which `windows` allows for.
    if set.may_be_new then
      call('EXPIREAT', KEYS[RECEIPT + index], string.format('%.0f', set.timestamp + set.window + 2))
    end
    if set.timestamp > (windows[set.window] or 0) then
      windows[set.window], windows_changed = set.timestamp, true
    end
  end
end

local lasting, count = {}, 0
for index = 1, last_bucket do
  local bucket = buckets[index]
  if bucket and bucket[9] then
    lasting[count + 1] = KEYS[index]
    lasting[count + 2], count = pack(BUCKET, unpack(bucket, 1, 7)), count + 2
  end
end
if windows_changed then
  local packed = {}
  for window, latest in pairs(windows) do
    packed[#packed + 1] = pack('<dd', window, latest)
  end
  lasting[count + 1] = KEYS[WINDOWS]
  lasting[count + 2] = table.concat(packed)
end
call('MSET', unpack(lasting))

-- Users are many, so a user's bucket expires once it limits nothing.
local ends = last_user > last_bucket
  and { this_minute + MINUTE, this_hour + HOUR, today + DAY, this_month() + 31 * DAY }
for index = last_bucket + 1, last_user do
  local bucket = buckets[index]
  if bucket and bucket[9] then
    local limits = bucket[8]
    local idle = now + (limits[1] > 0 and bucket[3] / limits[1] or 0)
    for period = 1, 4 do
      idle = limits[2 + period] < UNLIMITED and math.max(idle, ends[period]) or idle
    end
    call('SET', KEYS[index], pack(BUCKET, unpack(bucket, 1, 7)), 'EXAT', string.format('%.0f', idle / 1000000 + 2))
  end
end

call('SET', KEYS[RECEIPT], reply, 'EX', '30')
return reply
