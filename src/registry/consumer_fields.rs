//! Making or changing a consumer from the fields that a command, the admin API, a form or an import gives.

use ipnet::IpNet;
use serde_json::Value;

use super::{Callback, Consumer, Fields, Invalid, Status, fields};
use crate::{
    clock::Time,
    config::values,
    limits::Plan,
    oauth::{Family, RsaKey, scope},
};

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
