//! Consumers and tokens, kept ready for checking signatures.
//!
//! Nothing here expires or is invalidated from outside. `admit` compares each cached revision with
//! the store's, and the gate looks again before it refuses, so a stale entry decides nothing.

use std::{
    hash::Hash,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use http::HeaderValue;
use quick_cache::UnitWeighter;
use smallvec::SmallVec;

use super::Refusal;
use crate::{
    clock::Time,
    oauth::{
        self, Family, RsaKey, SharedKey,
        encoding::{Plus, decode},
    },
    registry::{Codec, Consumer, RequestToken, Status, StoredConsumer, Token},
    store::{Document, Front, Key, Payer, Stamp, StoreError},
    telemetry::{ConsumerSeries, Metrics},
};

/// No record has a longer key or token, even with every byte escaped.
const MAX_ENCODED_NAME: usize = 3 * 1024;

pub struct KnownConsumer {
    pub record: Consumer,
    pub payer: Arc<Payer>,
    pub key_header: HeaderValue,
    /// What its two-legged calls hold, space-separated.
    scopes: HeaderValue,
    rsa: Option<RsaKey>,
    series: OnceLock<ConsumerSeries>,
    /// A newer revision has been seen. It keeps an outage from reviving this one through a token
    /// that was not used since.
    superseded: AtomicBool,
}

pub struct KnownToken {
    pub stamp: Arc<Stamp>,
    pub user: HeaderValue,
    scopes: HeaderValue,
    expires: Option<Time>,
    revoked: bool,
}

/// A consumer, perhaps with a token, and the keys that its signatures are checked with.
pub struct Caller {
    pub consumer: Arc<KnownConsumer>,
    pub token: Option<KnownToken>,
    key: Option<SharedKey>,
    /// From before a rotation, and until when it is good.
    previous_key: Option<Box<(SharedKey, Time)>>,
}

pub enum Found {
    Caller(Arc<Caller>),
    NoConsumer,
    NoToken(Arc<KnownConsumer>),
}

fn header(text: &str) -> Result<HeaderValue, StoreError> {
    HeaderValue::from_bytes(text.as_bytes()).map_err(|_| StoreError::new("a stored record holds a control character"))
}

impl KnownConsumer {
    fn new(codec: &Codec, key: Key, document: &Document) -> Result<Self, StoreError> {
        let StoredConsumer { consumer: record, usage_epoch } = codec.decode(&key, &document.body)?;
        Ok(Self {
            payer: Arc::new(Payer {
                stamp: Stamp::new(key, document.revision),
                bucket: Key::usage(&record.key),
                usage_epoch,
            }),
            key_header: header(&record.key)?,
            scopes: header(&record.scopes.as_deref().unwrap_or_default().join(" "))?,
            rsa: record.rsa_public_key.as_deref().map(RsaKey::from_pem).transpose().map_err(StoreError::new)?,
            series: OnceLock::new(),
            superseded: AtomicBool::new(false),
            record,
        })
    }

    /// The same consumer, charged for the token endpoints rather than for its plan.
    pub fn dance_payer(&self) -> Arc<Payer> {
        let stamp = Stamp::new(Key::consumer(&self.record.key), self.payer.stamp.revision());
        Arc::new(Payer { stamp, bucket: Key::usage_of_dance(&self.record.key), usage_epoch: self.payer.usage_epoch })
    }

    /// Call it only once a signature has verified.
    pub(super) fn series(&self, metrics: &Metrics, max: usize) -> &ConsumerSeries {
        self.series.get_or_init(|| metrics.consumer(&self.record.key, max))
    }
}

impl Caller {
    /// A caller at a token endpoint, with the request token that it presents, if any.
    pub fn in_dance(consumer: Arc<KnownConsumer>, token: Option<&RequestToken>) -> Result<Self, Refusal> {
        if token.is_some_and(|token| token.consumer != consumer.record.key) {
            return Err(Refusal::RequestTokenUnknown);
        }
        Ok(Self::new(consumer, token.map_or("", |token| token.secret.expose())))
    }

    fn new(consumer: Arc<KnownConsumer>, token_secret: &str) -> Self {
        let Consumer { secret, previous_secret, previous_secret_expires_at, .. } = &consumer.record;
        let key = |secret: &crate::secret::Secret| SharedKey::new(secret.expose(), token_secret);
        let previous = previous_secret.as_ref().zip(*previous_secret_expires_at);
        Self {
            // A missing secret never becomes an empty key.
            key: secret.as_ref().map(key),
            previous_key: previous.map(|(secret, until)| Box::new((key(secret), until.into()))),
            token: None,
            consumer,
        }
    }

    fn with_token(
        consumer: Arc<KnownConsumer>,
        codec: &Codec,
        key: Key,
        document: &Document,
    ) -> Result<Self, StoreError> {
        let record: Token = codec.decode(&key, &document.body)?;
        let token = KnownToken {
            stamp: Arc::new(Stamp::new(key, document.revision)),
            user: header(&record.user)?,
            scopes: header(&record.scopes.join(" "))?,
            expires: record.expires_at.map(Time::from),
            revoked: record.revoked_at.is_some(),
        };
        Ok(Self { token: Some(token), ..Self::new(consumer, record.secret.expose()) })
    }

    pub(super) fn current_key(&self, family: Family) -> Option<oauth::Key<'_>> {
        match family {
            Family::Rsa => self.consumer.rsa.as_ref().map(oauth::Key::Rsa),
            Family::Hmac | Family::Plaintext => self.key.as_ref().map(oauth::Key::Shared),
        }
    }

    pub(super) fn previous_key(&self, family: Family, now: Time) -> Option<oauth::Key<'_>> {
        let (key, until) = self.previous_key.as_deref()?;
        (family != Family::Rsa && now < *until).then_some(oauth::Key::Shared(key))
    }

    /// Space-separated.
    pub fn scopes(&self) -> &HeaderValue {
        self.token.as_ref().map_or(&self.consumer.scopes, |token| &token.scopes)
    }

    pub(super) fn holds(&self, scope: &[u8]) -> bool {
        !scope.is_empty() && self.scopes().as_bytes().split(|&byte| byte == b' ').any(|held| held == scope)
    }

    pub fn check_standing(&self, now: Time) -> Result<(), Refusal> {
        match &self.token {
            _ if self.consumer.record.status == Status::Suspended => Err(Refusal::ConsumerSuspended),
            Some(token) if token.revoked => Err(Refusal::TokenRevoked),
            Some(token) if token.expires.is_some_and(|expires| expires <= now) => Err(Refusal::TokenExpired),
            _ => Ok(()),
        }
    }
}

type Cache<Id, T> = quick_cache::sync::Cache<Id, Arc<T>, UnitWeighter, foldhash::fast::RandomState>;

/// The encoded key, `&`, and the encoded token. Most fit in place, which saves a look-up a cache miss.
type CallerId = SmallVec<[u8; 80]>;

/// Only records that exist are cached, so unknown keys cannot fill it.
pub struct Callers {
    codec: Arc<Codec>,
    /// By encoded key.
    consumers: Cache<Box<[u8]>, KnownConsumer>,
    callers: Cache<CallerId, Caller>,
}

fn cache<Id: Eq + Hash, T>(capacity: usize) -> Cache<Id, T> {
    Cache::with(capacity, capacity as u64, UnitWeighter, <_>::default(), <_>::default())
}

fn caller_id(consumer: &[u8], token: Option<&[u8]>) -> CallerId {
    let mut id = CallerId::from_slice(consumer);
    id.push(b'&');
    id.extend_from_slice(token.unwrap_or_default());
    id
}

impl Callers {
    pub fn new(codec: Arc<Codec>, capacity: usize) -> Self {
        Self { codec, consumers: cache(capacity), callers: cache(capacity) }
    }

    pub fn count(&self) -> usize {
        self.callers.len()
    }

    /// The names are in the RFC's encoding, here and in [`Callers::fetch`].
    pub(super) fn cached(&self, consumer: &[u8], token: Option<&[u8]>) -> Option<Arc<Caller>> {
        let caller = self.callers.get(&caller_id(consumer, token)[..]);
        caller.filter(|caller| !caller.consumer.superseded.load(Ordering::Relaxed))
    }

    /// Gives the very `Arc` that is cached if nothing has changed.
    pub(super) async fn fetch(
        &self,
        front: &Front,
        consumer: &[u8],
        token: Option<&[u8]>,
    ) -> Result<Found, StoreError> {
        if consumer.len() > MAX_ENCODED_NAME {
            return Ok(Found::NoConsumer);
        }
        let plain_consumer = decode(consumer, Plus::Literal);
        let consumer_key = Key::consumer(&plain_consumer);
        let token_key = token.filter(|token| token.len() <= MAX_ENCODED_NAME);
        let token_key = token_key.map(|token| Key::token(&plain_consumer, decode(token, Plus::Literal)));
        // Both are asked before either is awaited, so they share a round trip.
        let (consumer_document, token_document) =
            (front.fetch(consumer_key.clone()), token_key.clone().map(|key| front.fetch(key)));
        let consumer_document = consumer_document.await?;
        let token_document = match token_document {
            Some(document) => document.await?,
            None => None,
        };

        let id = caller_id(consumer, token);
        let known = self.refresh_consumer(consumer, consumer_key, consumer_document)?;
        let Some(known) = known.clone().filter(|_| token.is_none() || token_document.is_some()) else {
            self.callers.remove(&id[..]);
            return Ok(known.map_or(Found::NoConsumer, Found::NoToken));
        };
        let revision = token_document.as_ref().map(|document| document.revision);
        let unchanged = self.callers.get(&id[..]).filter(|cached| {
            Arc::ptr_eq(&cached.consumer, &known)
                && cached.token.as_ref().map(|token| token.stamp.revision()) == revision
        });
        if let Some(cached) = unchanged {
            return Ok(Found::Caller(cached));
        }
        let caller = Arc::new(match token_key.zip(token_document) {
            Some((key, document)) => Caller::with_token(known, &self.codec, key, &document)?,
            None => Caller::new(known, ""),
        });
        self.callers.insert(id, Arc::clone(&caller));
        Ok(Found::Caller(caller))
    }

    /// Not cached: each step of the dance changes it.
    pub(super) async fn fetch_request_token(
        &self,
        front: &Front,
        name: &[u8],
    ) -> Result<Option<RequestToken>, StoreError> {
        if name.len() > MAX_ENCODED_NAME {
            return Ok(None);
        }
        let key = Key::request_token(name);
        front.fetch(key.clone()).await?.map(|document| self.codec.decode(&key, &document.body)).transpose()
    }

    fn refresh_consumer(
        &self,
        id: &[u8],
        key: Key,
        document: Option<Document>,
    ) -> Result<Option<Arc<KnownConsumer>>, StoreError> {
        if let Some(cached) = self.consumers.get(id) {
            if document.as_ref().is_some_and(|document| document.revision == cached.payer.stamp.revision()) {
                return Ok(Some(cached));
            }
            self.consumers.remove(id);
            cached.superseded.store(true, Ordering::Relaxed);
        }
        let Some(document) = document else { return Ok(None) };
        let known = Arc::new(KnownConsumer::new(&self.codec, key, &document)?);
        self.consumers.insert(id.into(), Arc::clone(&known));
        Ok(Some(known))
    }
}
