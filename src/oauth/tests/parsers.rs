//! The header, query and form parsers, and the diagnosis behind them, on text that nobody vouches for.

use proptest::{collection::vec, prelude::*, sample::select};

use crate::oauth::{
    Claim, Key, Origin, Quirk, RsaKey, SharedKey, Signed, Wire,
    diagnosis::diagnose,
    encoding::{self, Plus, decode, encode},
    without_credentials,
};

const CREDENTIALS: &str = "OAuth oauth_consumer_key=k, oauth_signature_method=HMAC-SHA1, oauth_signature=AAAA, \
    oauth_timestamp=1, oauth_nonce=n, ";

fn text() -> impl Strategy<Value = Vec<u8>> {
    const PIECES: &str = "oauth_token|oauth_|%6Fauth_x|xoauth_a|realm|=|=|&|&|\"|\\|,| |\t|+|%|%2|%2F|%ff|a|~|0|007|é";
    let known = select(PIECES.split('|').collect::<Vec<_>>()).prop_map(|piece| piece.as_bytes().to_vec());
    vec(prop_oneof![10 => known, 1 => any::<u8>().prop_map(|byte| vec![byte])], 0..12)
        .prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(super::seeded(1000))]

    #[test]
    fn a_header_yields_nothing_but_protocol_parameters(items in text()) {
        let header = [CREDENTIALS.as_bytes(), &items].concat();
        if let Ok(signed) = Signed::parse(Wire { authorization: Some(&header), ..Wire::default() }, 100) {
            prop_assert!(signed.parameters().all(|param| param.name.starts_with(b"oauth_") || param.name.starts_with(b"xoauth_")));
        }
    }

    #[test]
    fn a_form_is_read_as_the_url_crate_reads_it(form in text()) {
        let read = |text| String::from_utf8_lossy(&decode(text, Plus::Space)).into_owned();
        let ours = encoding::pairs(&form).map(|(name, value)| (read(name), read(value.unwrap_or_default())));
        prop_assert_eq!(ours.collect::<Vec<_>>(), url::form_urlencoded::parse(&form).into_owned().collect::<Vec<_>>());
    }

    #[test]
    fn normalising_is_decoding_and_then_encoding(raw in text()) {
        let mut normal = Vec::new();
        encoding::normalise_into(&mut normal, &raw, Plus::Space);
        prop_assert_eq!(normal, encode(decode(&raw, Plus::Space)).into_bytes());
    }

    #[test]
    fn removing_credentials_keeps_every_other_pair(form in text()) {
        let read = |form: &[u8]| url::form_urlencoded::parse(form).into_owned().collect::<Vec<_>>();
        let mut others = read(&form);
        others.retain(|(name, _)| !name.starts_with("oauth_"));
        prop_assert_eq!(read(&without_credentials(&form)), others);
    }

    #[test]
    fn arbitrary_der_is_no_rsa_key(der in vec(select(&[0x30, 0x02, 0xa0, 0, 1, 2, 4, 0x81][..]), 0..24)) {
        use base64::Engine;
        prop_assert!(RsaKey::from_pem(&base64::prelude::BASE64_STANDARD.encode(der)).is_err());
    }
}

proptest! {
    #![proptest_config(super::seeded(100))]

    #[test]
    fn a_made_up_signature_is_neither_accepted_nor_diagnosed(path in text(), query in text(), form in text()) {
        let wire = Wire { authorization: Some(CREDENTIALS.as_bytes()), query: &query, form: Some(&form) };
        if let Ok(signed) = Signed::parse(wire, 100) {
            let (origin, key): (Origin, _) = ("https://h/v1".parse().unwrap(), SharedKey::new("a b", ""));
            let path = String::from_utf8_lossy(&path);
            let claim = Claim { signed: &signed, method: "POST", path: &path, origins: std::slice::from_ref(&origin) };
            prop_assert!(!claim.verify(&[Key::Shared(&key)], &Quirk::ALL));
            prop_assert!(diagnose(&claim, &origin, Key::Shared(&key), &Quirk::ALL).is_none());
        }
    }
}
