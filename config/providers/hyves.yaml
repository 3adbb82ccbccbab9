# An API in the style of Hyves's, which served everything from one URL. Register each consumer like this:
#   valetgate consumer add NAME --quirks empty_nonce,oauth_1_0 --callback https://app.example/done
# docs/2-guides/providers.md explains it. Change the URLs and the upstream to your own.
public_url: http://api.example.com

routes:
  - { path: /login, upstream: "http://127.0.0.1:3000", auth: none }
  # Each of the API's methods is a scope, and a token may call those that it holds.
  - { path: /, exact: true, upstream: "http://127.0.0.1:3000", auth: user, scope_parameter: ha_method }

dance:
  paths:
    request_token: /?ha_method=auth.requesttoken
    access_token: /?ha_method=auth.accesstoken
    authorize: [/api/authorize/, /mini/api/authorize/]
  scope_parameter: methods
  lifetime_parameter: expirationtype
  lifetimes:
    default: 1h
    infinite: unlimited
    user: [1d, 7d, 30d, unlimited]
  access_lifetime: 1h
  user:
    session: { url: "http://127.0.0.1:3000/me", name: /name, login_url: /login }

replies:
  request_token:
    content_type: text/xml; charset=utf-8
    body: |
      <?xml version="1.0" encoding="UTF-8"?>
      <auth_requesttoken_result>
        <oauth_token>{{ oauth_token }}</oauth_token>
        <oauth_token_secret>{{ oauth_token_secret }}</oauth_token_secret>
      </auth_requesttoken_result>
  access_token:
    content_type: text/xml; charset=utf-8
    # Clients expect a date even for access that never ends.
    body: |
      <?xml version="1.0" encoding="UTF-8"?>
      <auth_accesstoken_result>
        <oauth_token>{{ oauth_token }}</oauth_token>
        <oauth_token_secret>{{ oauth_token_secret }}</oauth_token_secret>
        <userid>{{ user_id }}</userid>
        <methods>{{ scopes | join(",") }}</methods>
        <expiredate>{{ expires_at_unix | default(2147483647) }}</expiredate>
      </auth_accesstoken_result>
  refusal:
    content_type: text/xml; charset=utf-8
    # Add the other codes that your clients act on.
    body: |
      <?xml version="1.0" encoding="UTF-8"?>
      {%- set codes = {"permission_unknown": 31, "permission_denied": 32} if status == 401 else {} %}
      <error_result>
        <error_code>{{ codes[oauth_problem] or status }}</error_code>
        <error_message>{{ oauth_problem_advice }}</error_message>
      </error_result>
