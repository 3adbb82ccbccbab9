# An API in the style of WooCommerce's. It is tested with the woocommerce package, which signs only for http:// URLs.
# Register each consumer like this; bare_secret is for the API's versions 1 and 2:
#   valetgate consumer add NAME --quirks repeated_in_query,bare_secret --scopes read,write
# docs/2-guides/providers.md explains it. Change the URLs and the upstream to your own.
public_url: http://api.example.com

oauth:
  timestamp_window: 15m

routes:
  - { path: /, methods: [GET, OPTIONS], upstream: "http://127.0.0.1:3000", scopes: [read] }
  - { path: /, upstream: "http://127.0.0.1:3000", scopes: [write] }

replies:
  refusal:
    content_type: application/json
    body: |
      {
        "code": "{{ 'woocommerce_rest_authentication_error' if status in [400, 401, 403] else oauth_problem }}",
        "message": "{{ oauth_problem_advice }}",
        "data": {"status": {{ status }}}
      }
