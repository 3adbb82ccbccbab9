# The gateway issues access tokens itself. The backend keeps its own sign-in, and needs no OAuth code.
# See docs/2-guides/issue-tokens.md.
public_url: http://127.0.0.1:8080

routes:
  - path: /login                     # the backend's sign-in page, which browsers reach unsigned
    upstream: &backend http://127.0.0.1:3000
    auth: none
  - name: read-queue
    path: /users/{user}/queue
    methods: [GET]
    upstream: *backend
    auth: user
    scopes: [queue.read]
  - name: write-queue
    path: /users/{user}/queue
    upstream: *backend
    auth: user
    scopes: [queue.write]
  - path: /catalog                   # any consumer, with or without a token
    upstream: *backend

dance:
  name: Example Films                # on the consent page
  scopes:                            # each with the words that the user reads
    queue.read: See your queue
    queue.write: Add films to your queue and remove them
  default_scopes: [queue.read]       # for a consumer that asks for none
  access_lifetime: [30d, 1d, unlimited]
  user:
    session:                         # who is signed in? The gateway asks with the browser's cookies
      url: http://127.0.0.1:3000/me
      id: /id                        # a JSON pointer into the reply
      login_url: /login
