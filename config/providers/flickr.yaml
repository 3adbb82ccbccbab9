# An API in the style of Flickr's. It is tested with flickrapi. Register each consumer like this:
#   valetgate consumer add NAME --quirks multipart_fields --callback http://localhost/
# docs/2-guides/providers.md explains it. Change the URLs and the upstream to your own.
public_url: https://api.example.com
trusted_proxies: [10.0.0.0/8]

routes:
  - { path: /login, upstream: "http://127.0.0.1:3000", auth: none }
  # One URL serves every method, so the backend compares each with the permission in X-OAuth-Scopes.
  - { path: /services/rest, upstream: "http://127.0.0.1:3000" }
  - { path: /services, upstream: "http://127.0.0.1:3000", auth: user }

dance:
  require_tls: true
  paths:
    request_token: /services/oauth/request_token
    authorize: /services/oauth/authorize
    access_token: /services/oauth/access_token
    connections: /services/auth/list.gne
  scope_parameter: perms
  scopes:
    read: See your photos
    write: See, add and edit your photos
    delete: See, add, edit and delete your photos
  default_scopes: [read]
  user:
    session: { url: "http://127.0.0.1:3000/me", name: /name, login_url: /login }

replies:
  access_token:
    content_type: text/plain
    body: "fullname={{ user_name }}&oauth_token={{ oauth_token }}&oauth_token_secret={{ oauth_token_secret }}\
      &user_nsid={{ user_id }}&username={{ user_name }}"
