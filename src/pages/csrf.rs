//! Proof that a form was posted from the page that we gave this user.
//!
//! The token is a MAC of the user, the form's subject and a time, under a key that the replicas share. Unlike a cookie,
//! a neighbouring site cannot plant it.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderMap, header};
use sha2::Sha256;

use crate::{
    clock::Time,
    oauth::{Origin, encoding::encode},
    registry::FORM_LIFETIME,
    secret::Secret,
};

pub const FIELD: &str = "csrf_token";

fn mac(key: &Secret, user: &str, subject: &[&str], issued: u64) -> Secret {
    let mut mac = Hmac::<Sha256>::new_from_slice(key.expose().as_bytes()).expect("HMAC takes a key of any length");
    for part in [issued.to_string().as_str(), user].iter().chain(subject) {
        mac.update(format!("{}&", encode(part)).as_bytes());
    }
    format!("{issued}.{}", BASE64_URL_SAFE_NO_PAD.encode(mac.finalize().into_bytes())).into()
}

pub fn issue(key: &Secret, user: &str, subject: &[&str]) -> String {
    mac(key, user, subject, Time::now().seconds()).expose().to_owned()
}

/// Whether [`issue`] gave this token, with these arguments, less than a day ago.
pub fn is_genuine(key: &Secret, user: &str, subject: &[&str], token: &str) -> bool {
    let issued = token.split_once('.').and_then(|(issued, _)| issued.parse::<u64>().ok());
    issued.is_some_and(|issued| {
        issued.abs_diff(Time::now().seconds()) < FORM_LIFETIME.as_secs()
            && mac(key, user, subject, issued).matches(token.as_bytes())
    })
}

/// Whether the browser's own headers say that the form was posted from another origin.
pub fn is_cross_origin(headers: &HeaderMap, is_our_host: impl Fn(&str) -> bool) -> bool {
    if let Some(site) = headers.get("sec-fetch-site") {
        return site != "same-origin" && site != "none";
    }
    let origin = headers.get(header::ORIGIN).and_then(|origin| origin.to_str().ok()?.parse::<Origin>().ok());
    origin.is_some_and(|origin| !is_our_host(&origin.host))
}
