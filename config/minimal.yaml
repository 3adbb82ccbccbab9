# One gateway before one backend. It listens on 127.0.0.1:8080, keeps its records in valetgate.db beside this file,
# and allows each consumer 4 requests a second and 5,000 a day.
#
#   valetgate consumer add "My app" -c config/minimal.yaml
#   valetgate serve -c config/minimal.yaml
routes:
  - path: /
    upstream: http://127.0.0.1:3000
