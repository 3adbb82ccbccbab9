# An API in the style of Twitter's v1.1. It is tested with tweepy. Consumers need no quirk.
# docs/2-guides/providers.md explains it. Change the URLs and the upstream to your own.
public_url: https://api.example.com
trusted_proxies: [10.0.0.0/8]

routes:
  - { path: /login, upstream: "http://127.0.0.1:3000", auth: none }
  - { path: /, methods: [GET], upstream: "http://127.0.0.1:3000", auth: user }
  - { path: /, upstream: "http://127.0.0.1:3000", auth: user, scopes: [write] }

dance:
  require_tls: true
  paths:
    authorize: [/oauth/authorize, /oauth/authenticate]
  scope_parameter: x_auth_access_type
  scopes:
    read: Read your timeline
    write: Read your timeline, and post for you
  default_scopes: [write]
  user:
    session: { url: "http://127.0.0.1:3000/me", name: /name, login_url: /login }

replies:
  access_token:
    content_type: application/x-www-form-urlencoded
    body: "oauth_token={{ oauth_token }}&oauth_token_secret={{ oauth_token_secret }}\
      &user_id={{ user_id }}&screen_name={{ user_name }}"
  refusal:
    content_type: application/json
    body: |
      {%- set codes = {
        "route_unknown": 34, "consumer_key_refused": 88, "user_refused": 88,
        "token_rejected": 89, "token_expired": 89, "token_revoked": 89,
        "timestamp_refused": 135, "parameter_absent": 215, "permission_denied": 220
      } -%}
      {"errors": [{
        "code": {{ codes[oauth_problem] or (131 if status >= 500 else 32) }},
        "message": "{{ oauth_problem_advice }}"
      }]}
