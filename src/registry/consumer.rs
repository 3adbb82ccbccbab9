//! The consumer record.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Callback, Fields, Invalid, OwnLimits, fields};
use crate::{
    clock::Time,
    config::{Plans, values},
    limits::{Limits, Plan},
    oauth::{Family, Quirk, RsaKey, SignatureMethod, scope},
    secret::Secret,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    #[default]
    Active,
    Suspended,
    /// It waits for the operator's approval.
    Pending,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Suspended => "suspended",
            Self::Pending => "pending",
        }
    }
}

/// An application that calls the API.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Consumer {
    pub key: String,
    /// Shown only when it is new, or when asked for.
    #[schema(value_type = Option<String>)]
    pub secret: Option<Secret>,
    pub name: Option<String>,
    pub website: Option<String>,
    /// One of the configuration's plans.
    pub plan: String,
    pub status: Status,
    /// The signature methods that it may use.
    #[schema(value_type = Vec<String>)]
    pub methods: Vec<SignatureMethod>,
    /// PEM: a public key or a certificate.
    pub rsa_public_key: Option<String>,
    #[schema(value_type = Vec<String>)]
    pub callbacks: Vec<Callback>,
    /// What it may ask users for, and what its two-legged calls hold. Null: it may ask for any.
    pub scopes: Option<Vec<String>>,
    #[schema(value_type = Vec<String>)]
    pub quirks: Vec<Quirk>,
    /// Whether it may name a user with `xoauth_requestor_id`.
    pub impersonate: bool,
    /// Told when its tokens are revoked.
    pub webhook_url: Option<String>,
    /// The secret from before the last rotation.
    #[schema(value_type = Option<String>)]
    pub previous_secret: Option<Secret>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub previous_secret_expires_at: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub created_at: Option<Timestamp>,
    // These are left out where they are empty, so that a release without them can import the record.
    /// Who to write to about it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub contact: Option<String>,
    /// The user who manages it in the portal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    /// The operator's own notes. `identity_headers.metadata` sends some to the backend.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub metadata: BTreeMap<String, String>,
    /// An exception to its plan.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Box<OwnLimits>>,
    /// The addresses that it may call from. Absent: any.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<String>)]
    pub networks: Vec<IpNet>,
}

impl Consumer {
    const FIELDS: [&str; 21] = [
        "key",
        "secret",
        "name",
        "website",
        "plan",
        "status",
        "methods",
        "rsa_public_key",
        "callbacks",
        "scopes",
        "quirks",
        "impersonate",
        "webhook_url",
        "previous_secret",
        "previous_secret_expires_at",
        "created_at",
        "contact",
        "owner",
        "metadata",
        "limits",
        "networks",
    ];

    /// A name such as `metadata.tenant` or `limits.quota` sets one part of a field, and leaves the others.
    pub fn has_field(name: &str) -> bool {
        Self::FIELDS.contains(&name) || matches!(name.split_once('.'), Some(("metadata" | "limits", _)))
    }

    /// `old`, or else a new consumer, with `fields` applied.
    pub fn merged(old: Option<&Self>, fields: &Fields) -> Result<Self, Invalid> {
        let mut new = old.cloned().unwrap_or_default();
        // A new exception must not inherit the end date of one that is over.
        if ["limits.rate", "limits.burst", "limits.quota"].iter().any(|field| fields.contains_key(*field)) {
            new.limits.take_if(|limits| limits.has_ended(Time::now()));
        }
        let old_end = new.limits.as_ref().and_then(|limits| limits.expires_at);
        // The parts come last, so that `metadata` does not wipe out a `metadata.tenant` that stands before it.
        let (parts, whole): (Vec<_>, Vec<_>) = fields.iter().partition(|(field, _)| field.contains('.'));
        for (field, value) in whole.into_iter().chain(parts) {
            new.set(field, value)?;
        }
        if let Some(empty) = new.limits.take_if(|limits| limits.limits_nothing())
            && empty.expires_at.is_some_and(|end| Some(end) != old_end)
        {
            return Err(Invalid::new("limits", "an end date needs a rate, a burst or a quota"));
        }

        if let Some(old) = old {
            if new.key != old.key {
                return Err(Invalid::new("key", "a consumer's key cannot be changed"));
            }

            // If the methods are still the defaults, they are worked out again from the new credentials. The
            // exception is an RSA-only consumer: a secret added for its webhooks must not allow it to use HMAC.
            let is_rsa_only = old.secret.is_none() && new.rsa_public_key.is_some();
            if !fields.contains_key("methods") && old.methods == old.default_methods() && !is_rsa_only {
                new.methods.clear();
            }

            if new.secret != old.secret && !fields.contains_key("previous_secret") {
                new.previous_secret = None;
            }
        }
        new.completed(old)
    }

    /// Checks one field by itself, so that a form can show all of its mistakes at once.
    pub fn check_field(field: &str, value: &Value) -> Result<(), Invalid> {
        Self::default().set(field, value)
    }

    fn set(&mut self, field: &str, value: &Value) -> Result<(), Invalid> {
        fn callbacks(list: &str) -> Vec<&str> {
            list.split_whitespace().map(|url| url.trim_end_matches(',')).collect()
        }
        let status = |text: &str| match text.trim().to_lowercase().as_str() {
            "active" => Ok(Status::Active),
            "suspended" => Ok(Status::Suspended),
            "pending" => Ok(Status::Pending),
            _ => Err("expected active or suspended, or pending to wait for approval".to_owned()),
        };
        let rsa = |pem: &str| RsaKey::from_pem(pem).map(|_| pem.to_owned());
        let invalid = |cause: String| Invalid::new(field, cause);

        match field {
            "key" => self.key = fields::name(value).map_err(invalid)?,
            "secret" => self.secret = fields::secret(value).map_err(invalid)?,
            "name" => self.name = fields::text(value).map_err(invalid)?,
            "website" => self.website = fields::parsed(value, website).map_err(invalid)?,
            "plan" => self.plan = fields::text(value).map_err(invalid)?.unwrap_or_default(),
            "status" => self.status = fields::parsed(value, status).map_err(invalid)?.unwrap_or(self.status),
            "methods" => {
                self.methods = fields::list(value, fields::words, str::parse).map_err(invalid)?.unwrap_or_default();
            }
            "rsa_public_key" => self.rsa_public_key = fields::parsed(value, rsa).map_err(invalid)?,
            "callbacks" => {
                self.callbacks = fields::list(value, callbacks, Callback::parse).map_err(invalid)?.unwrap_or_default();
            }
            "scopes" => self.scopes = fields::list(value, fields::words, scope::parse).map_err(invalid)?,
            "quirks" => {
                self.quirks = fields::list(value, fields::words, str::parse).map_err(invalid)?.unwrap_or_default();
            }
            "impersonate" => self.impersonate = fields::flag(value).map_err(invalid)?,
            "webhook_url" => self.webhook_url = fields::parsed(value, fields::http_url).map_err(invalid)?,
            "previous_secret" => self.previous_secret = fields::secret(value).map_err(invalid)?,
            "previous_secret_expires_at" => self.previous_secret_expires_at = fields::time(value).map_err(invalid)?,
            "created_at" => self.created_at = fields::time(value).map_err(invalid)?,
            "contact" => self.contact = fields::text(value).map_err(invalid)?,
            "owner" => self.owner = fields::parsed(value, fields::checked_name).map_err(invalid)?,
            "networks" => {
                self.networks = fields::list(value, fields::words, network).map_err(invalid)?.unwrap_or_default()
            }
            "metadata" | "limits" => {
                if field == "metadata" {
                    self.metadata.clear()
                } else {
                    self.limits = None
                }
                for (part, value) in &fields::object(value).map_err(invalid)? {
                    self.set(&format!("{field}.{part}"), value)?;
                }
            }
            _ => match field.split_once('.') {
                Some(("metadata", name)) => self.set_metadata(name, value).map_err(invalid)?,
                Some(("limits", part)) => self.limits.get_or_insert_default().set(part, value)?,
                _ => return Err(Invalid::unknown(field, &Self::FIELDS)),
            },
        }
        Ok(())
    }

    /// A value may go into a header, so it is held to the same rules as a user id.
    fn set_metadata(&mut self, name: &str, value: &Value) -> Result<(), String> {
        const MAX_ENTRIES: usize = 100;
        let name = fields::checked_name(name).map_err(|cause| format!("the name {cause}"))?;
        match fields::parsed(value, fields::checked_name)? {
            Some(value) => self.metadata.insert(name, value),
            None => self.metadata.remove(&name),
        };
        if self.metadata.len() > MAX_ENTRIES { Err(format!("more than {MAX_ENTRIES} entries")) } else { Ok(()) }
    }

    /// Fills in the defaults, and checks the rules that involve more than one field.
    fn completed(mut self, old: Option<&Self>) -> Result<Self, Invalid> {
        if self.key.is_empty() {
            return Err(Invalid::required("key"));
        }
        if self.signing_secret().is_none() && self.rsa_public_key.is_none() {
            return Err(Invalid::new(
                "secret",
                "a consumer needs a secret or an rsa_public_key, or the quirk empty_secret",
            ));
        }
        if self.rsa_public_key.is_some() && self.signing_secret() == Some("") {
            return Err(Invalid::new("quirks", "with empty_secret, anyone could sign without the rsa_public_key"));
        }
        if let Some(method) = self.methods.iter().find(|method| !self.can_use(**method)) {
            let needed = if method.family() == Family::Rsa { "an rsa_public_key" } else { "a secret" };
            return Err(Invalid::new("methods", format_args!("{method} needs {needed}")));
        }
        if self.webhook_url.is_some() && self.secret.is_none() {
            return Err(Invalid::new("webhook_url", "webhooks are signed with the consumer's secret, and it has none"));
        }
        match (&self.previous_secret, self.previous_secret_expires_at) {
            (Some(_), None) => return Err(Invalid::required("previous_secret_expires_at")),
            (None, _) => self.previous_secret_expires_at = None,
            _ => {}
        }

        if self.methods.is_empty() {
            self.methods = self.default_methods();
        }
        if self.plan.is_empty() {
            self.plan = Plan::DEFAULT_NAME.into();
        }
        self.created_at = self.created_at.or(old.and_then(|old| old.created_at)).or(Some(Time::now().timestamp()));
        Ok(self)
    }

    pub(super) fn check_plan(&self, plans: &Plans) -> Result<(), Invalid> {
        if plans.named(&self.plan).is_some() {
            return Ok(());
        }
        let known = plans.names().collect::<Vec<_>>().join(", ");
        Err(Invalid::new("plan", format!("the configuration has no plan {:?}; it has: {known}", self.plan)))
    }

    /// The limits on all of its requests: the plan's, as far as an exception does not replace them.
    pub fn limits_under(&self, plan: &Plan, now: Time) -> Limits {
        match &self.limits {
            Some(own) if !own.has_ended(now) => own.applied_to(plan.consumer),
            _ => plan.consumer,
        }
    }

    pub fn may_call_from(&self, address: IpAddr) -> bool {
        self.networks.is_empty() || self.networks.iter().any(|network| network.contains(&address))
    }

    /// Whether the consumer has the credential that the method needs.
    pub fn can_use(&self, method: SignatureMethod) -> bool {
        if method.family() == Family::Rsa { self.rsa_public_key.is_some() } else { self.signing_secret().is_some() }
    }

    /// What it signs with. A missing secret becomes an empty one only under the quirk for that.
    pub fn signing_secret(&self) -> Option<&str> {
        self.secret.as_ref().map(Secret::expose).or_else(|| self.quirks.contains(&Quirk::EmptySecret).then_some(""))
    }

    pub fn default_methods(&self) -> Vec<SignatureMethod> {
        let methods = SignatureMethod::ALL.into_iter();
        // PLAINTEXT sends the consumer's secret, which is no loss where there is none.
        let is_safe = |method: &SignatureMethod| method.family() != Family::Plaintext || self.secret.is_none();
        methods.filter(|method| is_safe(method) && self.can_use(*method)).collect()
    }

    /// Reads a callback that this consumer has asked for, and checks that it may.
    pub fn registered_callback(&self, text: &str) -> Result<Callback, String> {
        let callback = Callback::parse(text)?;
        if !callback.is_among(&self.callbacks) {
            return Err(
                "its scheme, host, port and path are not those of a callback that the consumer registered".into()
            );
        }
        Ok(callback)
    }

    /// What users are shown.
    pub fn title(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.key)
    }

    pub fn to_json(&self, with_secrets: bool) -> Value {
        fields::to_json(self, with_secrets)
    }

    /// After a rotation: with the new secret, but not the old.
    pub fn with_new_secret(self) -> Value {
        let mut json = self.to_json(true);
        if let Some(fields) = json.as_object_mut() {
            fields.shift_remove("previous_secret");
        }
        json
    }
}

/// A client's IPv4 address is compared as such, however it arrived. So a network in IPv6's form for those is converted.
fn network(text: &str) -> Result<IpNet, String> {
    const MAPPED_PREFIX: u8 = 96;
    let network = values::network(text)?.trunc();
    let IpNet::V6(six) = network else { return Ok(network) };
    let Some(four) = six.addr().to_ipv4_mapped() else { return Ok(network) };
    IpNet::new(four.into(), six.prefix_len() - MAPPED_PREFIX).map_err(|error| error.to_string())
}

/// Developers often registered just `example.com`.
fn website(text: &str) -> Result<String, String> {
    if text.contains(':') || !text.contains('.') {
        fields::http_url(text)
    } else {
        fields::http_url(&format!("https://{text}"))
    }
}
