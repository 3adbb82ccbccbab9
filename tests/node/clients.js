// Makes one call with `oauth` or `oauth-1.0a` for each line of JSON on standard input, as their
// manuals show, and answers each with a line that holds the status and the body.

import crypto from "node:crypto";
import readline from "node:readline";

import { OAuth } from "oauth";
import OAuth10a from "oauth-1.0a";

async function send(url, options) {
  const reply = await fetch(url, options);
  return [reply.status, await reply.text()];
}

function withOauth({ url, form, json, place, method, key, secret, token, token_secret, private_key }) {
  const client = new OAuth(null, null, key, private_key ?? secret, "1.0A", null, method);
  if (place === "query") {
    return send(client.signUrl(url, token, token_secret, "GET"));
  }
  return new Promise((resolve) => {
    const done = (error, body, reply) => resolve([reply?.statusCode, body ?? String(error)]);
    if (form || json) {
      client.post(url, token, token_secret, form ?? json, json ? "application/json" : null, done);
    } else {
      client.get(url, token, token_secret, done);
    }
  });
}

function withOauth10a({ url, form, json, place, method, key, secret, token, token_secret, private_key }) {
  const [family, digest = "SHA1"] = method.split("-");
  const client = new OAuth10a({
    consumer: { key, secret },
    signature_method: method,
    realm: "Photos",
    hash_function: {
      HMAC: (base, signingKey) => crypto.createHmac(digest, signingKey).update(base).digest("base64"),
      RSA: (base) => crypto.createSign(digest).update(base).sign(private_key, "base64"),
    }[family],
    body_hash_function: (body) => crypto.createHash(digest).update(body).digest("base64"),
  });
  const request = { url, method: form || json ? "POST" : "GET", data: json ?? { ...form }, includeBodyHash: !!json };
  const signed = client.authorize(request, token ? { key: token, secret: token_secret } : undefined);
  const credentials = Object.entries(signed).filter(([name]) => name.startsWith("oauth_"));
  const pairs = [...Object.entries(form ?? {}), ...(place === "body" ? credentials : [])];
  return send(place === "query" ? `${url}${url.includes("?") ? "&" : "?"}${new URLSearchParams(credentials)}` : url, {
    method: request.method,
    headers: { ...(place === "header" && client.toHeader(signed)), ...(json && { "Content-Type": "application/json" }) },
    body: form ? new URLSearchParams(pairs) : json,
  });
}

for await (const line of readline.createInterface({ input: process.stdin })) {
  const call = JSON.parse(line);
  const library = { oauth: withOauth, "oauth-1.0a": withOauth10a }[call.library];
  console.log(JSON.stringify(await library(call)));
}
