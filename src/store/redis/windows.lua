-- The key `windows` has, for each timestamp window ever used, the latest timestamp admitted under it. When the window
-- is widened, this tells which of the newly acceptable timestamps have already lost their nonces.

-- Returns false if the nonces of `timestamp` may be gone. Otherwise it returns what `windows` must be once a request
-- with that timestamp has been admitted.
local function windows_with(windows, timestamp, window, second)
  local updated
  for at = 1, #windows, 16 do
    local other_window, latest = struct.unpack('<dd', windows, at)
    if timestamp <= latest and timestamp + other_window < second then
      return false
    elseif other_window == window and timestamp <= latest then
      updated = windows
    elseif other_window == window then
      updated = string.sub(windows, 1, at - 1) .. struct.pack('<dd', window, timestamp) .. string.sub(windows, at + 16)
    end
  end
  return timestamp + window >= second and (updated or windows .. struct.pack('<dd', window, timestamp))
end
