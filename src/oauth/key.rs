//! The keys that signatures are checked with (RFC 5849 §3.4.2 to §3.4.4).

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};
use subtle::ConstantTimeEq;

use super::{RsaKey, encoding::encode_into, method::Hash};

#[derive(Clone, Copy)]
pub enum Key<'a> {
    Shared(&'a SharedKey),
    Rsa(&'a RsaKey),
}

impl Key<'_> {
    pub(super) fn verifies(self, hash: Hash, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Shared(key) => key.with_mac(hash, message, |expected| expected.ct_eq(signature).into()),
            Self::Rsa(key) => key.verifies(hash, message, signature),
        }
    }
}

/// The two halves of a [`SharedKey`], each still percent-encoded.
pub(super) struct Secrets<'a> {
    pub consumer: &'a [u8],
    pub token: &'a [u8],
}

/// The consumer's and the token's secret, joined. The type has no `Debug`, so that it cannot be printed.
pub struct SharedKey {
    text: Box<[u8]>,
}

impl SharedKey {
    /// §3.4.2: each secret is encoded, and the `&` stays even where there is no token.
    pub fn new(consumer_secret: &str, token_secret: &str) -> Self {
        let mut text = Vec::with_capacity(consumer_secret.len() + token_secret.len() + 1);
        encode_into(&mut text, consumer_secret.as_bytes());
        text.push(b'&');
        encode_into(&mut text, token_secret.as_bytes());
        Self::from_text(text)
    }

    pub(super) fn from_text(text: Vec<u8>) -> Self {
        Self { text: text.into() }
    }

    pub(super) fn text(&self) -> &[u8] {
        &self.text
    }

    pub(super) fn secrets(&self) -> Secrets<'_> {
        let mut halves = self.text.splitn(2, |&byte| byte == b'&');
        let consumer = halves.next().unwrap_or_default();
        let token = halves.next().unwrap_or_default();
        Secrets { consumer, token }
    }

    /// §3.4.4. Digests are compared, so that the time taken does not tell the key's length.
    pub(super) fn is_plaintext(&self, signature: &[u8]) -> bool {
        Sha256::digest(&self.text)[..].ct_eq(&Sha256::digest(signature)[..]).into()
    }

    pub(super) fn with_mac<T>(&self, hash: Hash, message: &[u8], read: impl FnOnce(&[u8]) -> T) -> T {
        fn mac<M: Mac + KeyInit, T>(key: &[u8], message: &[u8], read: impl FnOnce(&[u8]) -> T) -> T {
            let mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
            read(&mac.chain_update(message).finalize().into_bytes())
        }
        match hash {
            Hash::Sha1 => mac::<Hmac<Sha1>, T>(&self.text, message, read),
            Hash::Sha256 => mac::<Hmac<Sha256>, T>(&self.text, message, read),
            Hash::Sha512 => mac::<Hmac<Sha512>, T>(&self.text, message, read),
        }
    }
}
