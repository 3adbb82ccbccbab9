-- What has been spent of one set of limits.
--
-- This is the mirror of limits/bucket.rs: the same steps, under the same names, on the same bytes. A change to either
-- file needs the same change in the other, and store/redis/tests.rs compares the two.
--
-- It is the first part of each script that admits requests. Redis makes a script's functions and tables anew in each
-- call, and they cost more than the arithmetic. So a bucket stays bytes, and the steps share one function.
--
-- Times are microseconds since 1970, UTC. Limits are six numbers: per_hour, capacity, and the quotas of a minute, an
-- hour, a day and a month. Without a rate the first two are 0, and a period without a quota has math.huge.

local BUCKET_BYTES, LIMITS_BYTES, LIMITS = 56, 48, '<dddddd'

-- Years are counted from March, so that the leap day comes last.
local function start_of_month(now)
  local DAY, floor = 86400000000, math.floor
  local days = floor(now / DAY)
  local day_of_era = (days + 719468) % 146097
  local leap_days = floor(day_of_era / 1460) - floor(day_of_era / 36524) + floor(day_of_era / 146096)
  local year = floor((day_of_era - leap_days) / 365)
  local day_of_year = day_of_era - (365 * year + floor(year / 4) - floor(year / 100))
  local day_of_month = day_of_year - floor((153 * floor((5 * day_of_year + 2) / 153) + 2) / 5)
  return (days - day_of_month) * DAY
end

-- Charges up to `count` requests of one `cost`: as many as there is room for, or all of them unless `enforce`.
-- Returns how many that is, and the bucket afterwards. `bytes` is false for a bucket that was never stored.
local function spend(bytes, epoch, now, count, cost, enforce,
                     per_hour, capacity, minute_quota, hour_quota, day_quota, month_quota)
  local UNIT, CLOCK_JITTER, FORMAT = 3600000000, 5000000, '<ddddddd'

  -- from_bytes
  local own_epoch, updated, debt, minute, hour, day, month
  if bytes then
    own_epoch, updated, debt, minute, hour, day, month = struct.unpack(FORMAT, bytes)
  end

  -- advance
  -- 1. A bucket of another epoch is empty.
  if own_epoch ~= epoch then
    updated, debt, minute, hour, day, month = 0, 0, 0, 0, 0, 0
  end
  -- 2. The count of each period that has ended starts again.
  if updated < now - now % 60000000 then
    minute = 0
    if updated < now - now % 3600000000 then
      hour = 0
    end
    if updated < now - now % 86400000000 then
      day = 0
      if updated < start_of_month(now) then
        month = 0
      end
    end
  end
  -- 3. The time that has passed pays off debt. Comparisons stand in for math.min and math.max, which cost a call.
  local elapsed = now > updated and now - updated or 0
  debt = (debt < capacity and debt or capacity) - elapsed * per_hour
  debt = debt > 0 and debt or 0
  -- 4. The bucket's time becomes now, unless it is ahead by no more than the jitter.
  if updated <= now or updated > now + CLOCK_JITTER then
    updated = now
  end

  -- room
  local units = count * cost
  local in_rate = per_hour > 0 and (capacity - debt) / UNIT or math.huge
  local room = math.min(in_rate, minute_quota - minute, hour_quota - hour, day_quota - day, month_quota - month)
  if units > room and units > 0 and enforce then
    count = room > 0 and math.floor(math.floor(room) / cost) or 0
    units = count * cost
  end

  -- charge, and to_bytes
  debt = debt + units * UNIT
  debt = debt < capacity and debt or capacity
  return count, struct.pack(FORMAT, epoch, updated, debt, minute + units, hour + units, day + units, month + units)
end

-- The Unix time at which a bucket that was just charged can be dropped, as text: a little after idle_at. That may come
-- late, so every month is given 31 days.
local function expiry(bytes, now, per_hour, _, minute_quota, hour_quota, day_quota, month_quota)
  local MINUTE, HOUR, DAY = 60000000, 3600000000, 86400000000
  local _, updated, debt = struct.unpack('<ddd', bytes)
  local idle_at = math.max(
    updated + (per_hour > 0 and debt / per_hour or 0),
    minute_quota < math.huge and now - now % MINUTE + MINUTE or 0,
    hour_quota < math.huge and now - now % HOUR + HOUR or 0,
    day_quota < math.huge and now - now % DAY + DAY or 0,
    month_quota < math.huge and start_of_month(now) + 31 * DAY or 0)
  return string.format('%.0f', idle_at / 1000000 + 2)
end
