-- The least that a gateway plugin would have to do: check an HMAC-SHA1 signature from the header, then make one Redis
-- script call for the nonce, the rate and the quota. To its advantage, all secrets are in memory from the start, and
-- it never looks for a revocation.

local redis = require("nginx.redis")
local escape, unescape = ngx.escape_uri, ngx.unescape_uri

local ADMIT = [[
if not redis.call('SET', KEYS[1], '', 'NX', 'EX', 600) then return 401 end
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local state = redis.call('HMGET', KEYS[2], 'due', 'used')
local due, used = math.max(tonumber(state[1]) or 0, now) + 1, (tonumber(state[2]) or 0) + 1
if due - now > 1000000 or used > 1000000000000 then return 429 end
redis.call('HSET', KEYS[2], 'due', due, 'used', used)
return 200
]]

local verifier = {}
-- Shared dictionaries, since Lua's collector would walk tables of this size again and again.
local keys, users = ngx.shared.keys, ngx.shared.users
local redis_port, script

-- Each line of `file` is a consumer key, a token, the two secrets joined, and a user.
function verifier.load(file, port)
  redis_port = port
  for line in io.lines(file) do
    local consumer, token, key, user = line:match("(%S+) (%S+) (%S+) (%S+)")
    assert(keys:safe_set(consumer .. "&" .. token, key))
    assert(users:safe_set(token, user))
  end
end

local function add(signed, parameters)
  for name, value in pairs(parameters) do
    signed[#signed + 1] = escape(name) .. "=" .. escape(value)
  end
end

function verifier.access()
  local oauth, signed = {}, {}
  for name, value in (ngx.var.http_authorization or ""):gmatch('(oauth_[%w_]+)="([^"]*)"') do
    oauth[name] = unescape(value)
  end
  local signature, consumer, token = oauth.oauth_signature, oauth.oauth_consumer_key or "", oauth.oauth_token or ""
  local key = keys:get(consumer .. "&" .. token)
  if not key or math.abs(ngx.time() - (tonumber(oauth.oauth_timestamp) or 0)) > 300 then
    return ngx.exit(401)
  end
  oauth.oauth_signature = nil
  add(signed, oauth)
  add(signed, ngx.req.get_uri_args())
  if ngx.var.content_type == "application/x-www-form-urlencoded" then
    ngx.req.read_body()
    add(signed, ngx.req.get_post_args())
  end
  table.sort(signed)
  local url = ngx.var.scheme .. "://" .. ngx.var.http_host .. ngx.var.uri
  local base = ngx.req.get_method() .. "&" .. escape(url) .. "&" .. escape(table.concat(signed, "&"))
  if ngx.encode_base64(ngx.hmac_sha1(key, base)) ~= signature then
    return ngx.exit(401)
  end

  local store = redis:new()
  assert(store:connect("127.0.0.1", redis_port))
  script = script or assert(store:script("load", ADMIT))
  local nonce = "lua:nonces:" .. consumer .. ":" .. oauth.oauth_timestamp .. ":" .. oauth.oauth_nonce
  local status = assert(store:evalsha(script, 2, nonce, "lua:usage:" .. consumer))
  store:set_keepalive(60000, 128)
  if status ~= 200 then
    return ngx.exit(status)
  end
  ngx.req.clear_header("Authorization")
  ngx.req.set_header("X-Consumer-Key", consumer)
  ngx.req.set_header("X-User-Id", (users:get(token)))
end

return verifier
