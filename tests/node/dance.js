// Goes through the dance with the `oauth` package, then calls the API.
// It prints the URL for the user, reads the verifier from standard input, and prints the outcome as JSON.
import { once } from "node:events";
import { createInterface } from "node:readline";
import { OAuth } from "oauth";

const [gateway, key, secret, callback] = process.argv.slice(2);
const endpoints = [`${gateway}/oauth/request_token`, `${gateway}/oauth/access_token`];
const client = new OAuth(...endpoints, key, secret, "1.0A", callback, "HMAC-SHA1");

const ask = (method, ...args) =>
  new Promise((resolve, reject) => {
    client[method](...args, (error, ...results) => (error ? reject(new Error(JSON.stringify(error))) : resolve(results)));
  });

const [requestToken, requestSecret, request] = await ask("getOAuthRequestToken", { scope: "read write" });
console.log(request.login_url);

const input = createInterface({ input: process.stdin });
const [verifier] = await once(input, "line");
input.close();

const [token, tokenSecret, access] = await ask("getOAuthAccessToken", requestToken, requestSecret, verifier);
const [body] = await ask("get", `${gateway}/users/${access.user_id}`, token, tokenSecret);
console.log(JSON.stringify({ user: access.user_id, scope: access.scope, body }));
