//! Certificates and keys, read into rustls configurations.

use std::{
    io,
    sync::{Arc, LazyLock},
};

use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, ServerConfig, WantsVerifier,
    WantsVersions,
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    server::ProducesTickets,
    sign::CertifiedKey,
};
use x509_cert::der::Decode;

use super::{
    reader::{Node, Section},
    values,
};

/// How to speak TLS to a server.
#[derive(Clone)]
pub struct ClientTls {
    pub config: Arc<ClientConfig>,
    /// The name that the certificate must have, where it is not the URL's host.
    pub server_name: Option<ServerName<'static>>,
    /// Whether a reply that has no length counts as cut off unless the server ends it with `close_notify`.
    pub requires_close_notify: bool,
}

impl ClientTls {
    pub(super) const KEYS: &[&str] = &["ca", "cert", "key", "server_name", "close_notify"];

    /// Trusts the system's authorities, and presents no certificate.
    pub fn system() -> Self {
        let config = builder(ClientConfig::builder_with_provider)
            .with_root_certificates(SYSTEM_ROOTS.clone())
            .with_no_client_auth();
        Self { config: Arc::new(config), server_name: None, requires_close_notify: true }
    }

    /// For a backend, whose section has [`ClientTls::KEYS`].
    pub(super) fn read(section: &Section<'_>) -> Option<Self> {
        let close_notify = section.read("close_notify", values::choice(&[("required", true), ("optional", false)]));
        Some(Self { requires_close_notify: close_notify.unwrap_or(true), ..Self::read_certificates(section)? })
    }

    /// Reads `ca`, `cert`, `key` and `server_name`.
    pub(super) fn read_certificates(section: &Section<'_>) -> Option<Self> {
        let roots = section.get("ca").map_or_else(|| Some(SYSTEM_ROOTS.clone()), authorities);
        let identity = wants_identity(section).then(|| identity(section));
        let server_name = section.read("server_name", |name| ServerName::try_from(name.to_owned()));

        let builder = builder(ClientConfig::builder_with_provider).with_root_certificates(roots?);
        let config = match identity {
            Some(identity) => {
                let Identity { chain, key } = identity?;
                section.node.check(builder.with_client_auth_cert(chain, key).map_err(mismatch))?
            }
            None => builder.with_no_client_auth(),
        };
        Some(Self { config: Arc::new(config), server_name, requires_close_notify: true })
    }
}

fn builder<Side: ConfigSide>(
    start: fn(Arc<CryptoProvider>) -> ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    start(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .expect("the default provider has the default versions")
}

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

/// Seals the tickets with which clients resume their sessions, under a key that changes every six hours. There is one for
/// the process, so that a reload leaves the tickets valid.
static TICKETER: LazyLock<Option<Arc<dyn ProducesTickets>>> = LazyLock::new(|| aws_lc_rs::Ticketer::new().ok());

pub(super) struct ServerTls {
    pub config: Arc<ServerConfig>,
    /// When the certificate expires, in Unix time.
    pub expires: Option<u64>,
}

pub(super) fn server(node: &Node<'_>) -> Option<ServerTls> {
    let Identity { chain, key } = identity(&node.section(&["cert", "key"]))?;
    let leaf = chain.first().and_then(|leaf| x509_cert::Certificate::from_der(leaf).ok());
    let expires = leaf.map(|leaf| leaf.tbs_certificate().validity().not_after.to_unix_duration().as_secs());

    let config = builder(ServerConfig::builder_with_provider).with_no_client_auth().with_single_cert(chain, key);
    let mut config = node.check(config.map_err(mismatch))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    if let Some(ticketer) = &*TICKETER {
        config.ticketer = Arc::clone(ticketer);
    }
    Some(ServerTls { config: Arc::new(config), expires })
}

fn mismatch(error: rustls::Error) -> String {
    match error {
        rustls::Error::InconsistentKeys(_) => "the key does not belong to the first certificate in `cert`".into(),
        error => match certificate_fault(&error) {
            Some(fault) => format!("the certificate {fault}"),
            None => format!("the certificate and the key cannot be used: {error}"),
        },
    }
}

/// The cause and the remedy, for the faults of home-made certificates that rustls reports only by a code name.
fn certificate_fault(error: &rustls::Error) -> Option<&'static str> {
    let rustls::Error::InvalidCertificate(CertificateError::Other(cause)) = error else { return None };
    match cause.to_string().as_str() {
        "UnsupportedCertVersion" => Some(
            "is of X.509 version 1, and TLS here needs version 3; issue it again with a subject alternative name, as in \
             `openssl x509 -req -extfile <(echo subjectAltName=DNS:HOST) ...`",
        ),
        "CaUsedAsEndEntity" => Some("is an authority's own; issue the server one that has `basicConstraints=CA:FALSE`"),
        _ => None,
    }
}

/// Rewords the error of a handshake with a backend or with Redis, if the server's certificate has a known fault.
pub fn explain_handshake(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()).and_then(certificate_fault) {
        Some(fault) => io::Error::new(error.kind(), format!("the server's certificate {fault}")),
        None => error,
    }
}

fn wants_identity(section: &Section<'_>) -> bool {
    section.get("cert").or(section.get("key")).is_some()
}

/// A certificate chain and its private key.
struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

fn identity(section: &Section<'_>) -> Option<Identity> {
    let chain = section.require("cert").and_then(certificates);
    let key = section.require("key").and_then(|node| {
        let key = PrivateKeyDer::from_pem_slice(&pem(node)?);
        node.check(key.map_err(|_| "the file holds no unencrypted PEM private key"))
    });

    // Both files are read before giving up, so that the problems of both are reported.
    let chain = chain?;
    let key = key?;
    let pair = CertifiedKey::from_der(chain.clone(), key.clone_key(), &aws_lc_rs::default_provider());
    section.node.check(pair.map_err(mismatch))?;
    Some(Identity { chain, key })
}

fn pem(node: &Node<'_>) -> Option<Vec<u8>> {
    let text = crate::text::decode(&node.file()?);
    let text = node.check(text.map_err(|_| "the file is not PEM text; convert DER or PKCS #12 with openssl"))?;
    // Text that was pasted out of a YAML file keeps its indentation.
    Some(text.lines().flat_map(|line| [line.trim(), "\n"]).collect::<String>().into_bytes())
}

fn certificates(node: &Node<'_>) -> Option<Vec<CertificateDer<'static>>> {
    let chain = CertificateDer::pem_slice_iter(&pem(node)?).collect::<Result<Vec<_>, _>>();
    chain.ok().filter(|chain| !chain.is_empty()).or_else(|| node.fail("the file holds no PEM certificate"))
}

fn authorities(node: &Node<'_>) -> Option<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(node)? {
        node.check(roots.add(certificate))?;
    }
    Some(Arc::new(roots))
}
