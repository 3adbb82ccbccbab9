-- Decides a batch of requests in order: are the records current, is the nonce new, do the limits
-- have room? Only a request that passes all three records its nonce and is charged.
--
-- The calls to Redis are made for the batch, not for each request, and all reads come before the
-- first write: if Redis is full or has become a replica, that write fails and nothing is half done.
--
-- KEYS: the receipt; the windows; then the buckets, the records and the nonce sets.
-- ARGV: the header, the plans, the sets and the requests, packed by batch.rs.
-- Reply: the time; a letter for each request; each bucket as it was before. From these the gateway
-- works out the limit headers. The time alone means that the batch came too late to be run.

local RECEIPT, WINDOWS, FIRST_BUCKET = 1, 2, 3
local BUCKET = '<ddddddd' -- epoch, updated, debt, and the counts of the minute, hour, day and month
local REQUEST = '<c2Hc8HHHI4Hc16Hc16'
local COST, JITTER = 3600000000, 5000000 -- as in limits/bucket.rs

local id, retried, deadline, last_bucket, last_record = struct.unpack('<c8BdHH', ARGV[1])
local plans_packed, sets_packed, requests = ARGV[2], ARGV[3], ARGV[4]

-- The gateway lost the connection, and cannot know whether its first attempt ran.
if retried == 1 then
  local receipt = redis.call('GET', KEYS[RECEIPT])
  if receipt and string.sub(receipt, 1, #id) == id then
    return string.sub(receipt, #id + 1)
  end
end

local time = redis.call('TIME')
local second = tonumber(time[1])
local now = second * 1000000 + tonumber(time[2])
local reply = { struct.pack('<d', now) }

-- The gateway has answered 503 by now, and a refused request must spend nothing.
if now > deadline then
  return reply[1]
end

-- The start of the UTC month that holds `day`, both in days since 1970. Years are counted from
-- March, so that the leap day comes last.
local function start_of_month(day)
  local of_era = (day + 719468) % 146097
  local year = math.floor((of_era - math.floor(of_era / 1460) + math.floor(of_era / 36524)
    - math.floor(of_era / 146096)) / 365)
  local of_year = of_era - (365 * year + math.floor(year / 4) - math.floor(year / 100))
  local month = math.floor((5 * of_year + 2) / 153)
  return day - (of_year - math.floor((153 * month + 2) / 5))
end

local day = math.floor(second / 86400)
local month = start_of_month(day)
local starts = { second - second % 60, second - second % 3600, day * 86400, month * 86400 }

-- stored[i - 1] is the value of KEYS[i].
local stored = redis.call('MGET', unpack(KEYS, WINDOWS, last_record))

-- For each timestamp window ever used, the latest timestamp admitted under it. When the window is
-- widened, this tells which of the newly acceptable timestamps have already lost their nonces.
local windows, windows_changed = {}, false
for at = 1, #(stored[WINDOWS - 1] or ''), 16 do
  local window, latest = struct.unpack('<dd', stored[WINDOWS - 1], at)
  windows[window] = latest
end

local function is_forgotten(timestamp, own_window)
  for window, latest in pairs(windows) do
    if timestamp <= latest and timestamp + window < second then
      return true
    end
  end
  return timestamp + own_window < second
end

-- Limits are: the rate per hour, the most debt allowed, and the four quotas. 0 is no limit.
local plans = {}
for at = 1, #plans_packed, 97 do
  plans[#plans + 1] = {
    enforce = string.byte(plans_packed, at) == 1,
    consumer = { struct.unpack('<dddddd', plans_packed, at + 1) },
    user = { struct.unpack('<dddddd', plans_packed, at + 49) },
  }
end

-- A second's nonces are a hash. Ten bits of a nonce's fingerprint choose the field, and the value is
-- the other 8 bytes of each, end to end: a quarter of the memory that a member of a set takes.
local sets, request_size = {}, struct.size(REQUEST)
for at = 1, #sets_packed, 16 do
  local timestamp, window = struct.unpack('<dd', sets_packed, at)
  sets[#sets + 1] = {
    key = KEYS[last_record + #sets + 1], timestamp = timestamp, window = window,
    forgotten = is_forgotten(timestamp, window), asked = {}, values = {}, changed = {},
  }
end
for at = 1, #requests, request_size do
  local field, set = struct.unpack('<c2H', requests, at)
  if set > 0 then
    local asked = sets[set].asked
    asked[#asked + 1] = field
  end
end
for _, set in ipairs(sets) do
  local asked, values = set.asked, set.values
  for at, value in ipairs(redis.call('HMGET', set.key, unpack(asked))) do
    values[asked[at]], set.exists = value or '', set.exists or value
  end
end

local function is_current(record, revision)
  local document = stored[record - 1]
  return document and string.sub(document, 1, 16) == revision
end

local EMPTY = string.rep('\0', 56)
local buckets = {}

-- The bucket as of now: debt paid off, and ended periods emptied.
local function advanced(index, epoch, limits)
  local bucket = buckets[index]
  if bucket and bucket.limits == limits then
    return bucket
  end
  if not bucket then
    bucket = { struct.unpack(BUCKET, stored[index - 1] or EMPTY) }
    buckets[index] = bucket
  end
  if bucket[1] ~= epoch then
    bucket[1], bucket[2], bucket[3] = epoch, 0, 0
  end
  for period = 1, 4 do
    if bucket[2] < starts[period] * 1000000 then
      bucket[3 + period] = 0
    end
  end
  bucket[3] = math.max(0, math.min(bucket[3], limits[2]) - math.max(0, now - bucket[2]) * limits[1])
  bucket[2] = bucket[2] <= now + JITTER and math.max(bucket[2], now) or now
  bucket.limits = limits
  return bucket
end

local function has_room(bucket)
  local limits = bucket.limits
  for period = 1, 4 do
    if limits[2 + period] > 0 and bucket[3 + period] >= limits[2 + period] then
      return false
    end
  end
  return limits[1] == 0 or limits[2] - bucket[3] >= COST
end

local function charge(bucket)
  bucket[3] = math.min(bucket[3] + COST, bucket.limits[2])
  for field = 4, 7 do
    bucket[field] = bucket[field] + 1
  end
end

local consumers, users = {}, {}

local function decide(field, set, nonce, plan, bucket, user_bucket, epoch, consumer, consumer_was, token, token_was)
  if not is_current(consumer, consumer_was) or (token > 0 and not is_current(token, token_was)) then
    return 's'
  end
  set, plan = sets[set], plans[plan]
  if set and set.forgotten then
    return 'o'
  elseif set and string.find(set.values[field], nonce, 1, true) then
    return 'r'
  end
  local payer = advanced(bucket, epoch, plan.consumer)
  local user = user_bucket > 0 and advanced(user_bucket, epoch, plan.user)
  if plan.enforce and not (has_room(payer) and (not user or has_room(user))) then
    return 'l'
  end
  charge(payer)
  consumers[bucket] = payer
  if user then
    charge(user)
    users[user_bucket] = user
  end
  if set then
    local value, changed = set.values[field] .. nonce, set.changed
    set.values[field] = value
    changed[#changed + 1] = field
    changed[#changed + 1] = value
  end
  return 'a'
end

for at = 1, #requests, request_size do
  reply[#reply + 1] = decide(struct.unpack(REQUEST, requests, at))
end
for index = FIRST_BUCKET, last_bucket do
  reply[#reply + 1] = stored[index - 1] or EMPTY
end
reply = table.concat(reply)
if not next(consumers) then
  return reply
end

for _, set in ipairs(sets) do
  if #set.changed > 0 then
    redis.call('HSET', set.key, unpack(set.changed))
    if not set.exists then
      redis.call('EXPIREAT', set.key, string.format('%.0f', set.timestamp + set.window + 2))
    end
    if set.timestamp > (windows[set.window] or 0) then
      windows[set.window], windows_changed = set.timestamp, true
    end
  end
end

local lasting = {}
for index, bucket in pairs(consumers) do
  lasting[#lasting + 1] = KEYS[index]
  lasting[#lasting + 1] = struct.pack(BUCKET, unpack(bucket, 1, 7))
end
if windows_changed then
  local packed = {}
  for window, latest in pairs(windows) do
    packed[#packed + 1] = struct.pack('<dd', window, latest)
  end
  lasting[#lasting + 1] = KEYS[WINDOWS]
  lasting[#lasting + 1] = table.concat(packed)
end
redis.call('MSET', unpack(lasting))

-- Users are many, so a user's bucket expires once it limits nothing.
local LONGEST = { 60, 3600, 86400, 31 * 86400 }
for index, bucket in pairs(users) do
  local limits = bucket.limits
  local idle = second + (limits[1] > 0 and bucket[3] / limits[1] / 1000000 or 0)
  for period = 1, 4 do
    if limits[2 + period] > 0 then
      idle = math.max(idle, starts[period] + LONGEST[period])
    end
  end
  redis.call('SET', KEYS[index], struct.pack(BUCKET, unpack(bucket, 1, 7)), 'EXAT', string.format('%.0f', idle + 2))
end

redis.call('SET', KEYS[RECEIPT], id .. reply, 'EX', '30')
return reply
