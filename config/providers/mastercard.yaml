# An API in the style of Mastercard's. It is tested with mastercard-oauth1-signer. Register each consumer like this:
#   valetgate consumer add NAME --rsa-public-key cert.pem --methods RSA-SHA256 --quirks unencoded_values
# docs/2-guides/providers.md explains it. Change the URLs and the upstream to your own.
public_url: https://api.example.com
trusted_proxies: [10.0.0.0/8]

routes:
  - { path: /, upstream: "http://127.0.0.1:3000", body_hash: required }

replies:
  refusal:
    content_type: application/json
    body: |
      {"Errors": {"Error": [{
        "Source": "Gateway",
        "ReasonCode": "{{ oauth_problem | upper }}",
        "Description": "{{ oauth_problem_advice }}",
        "Recoverable": {{ status == 429 or status >= 500 }},
        "Details": {{ oauth_signature_base_string }}
      }]}}
