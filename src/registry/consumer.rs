//! The consumer record.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Callback, Invalid, OwnLimits, fields};
use crate::{
    clock::Time,
    config::Plans,
    limits::{Limits, Plan},
    oauth::{Family, Quirk, SignatureMethod},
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
    pub fn to_json_with_new_secret(&self) -> Value {
        let mut json = self.to_json(true);
        if let Some(fields) = json.as_object_mut() {
            fields.shift_remove("previous_secret");
        }
        json
    }
}
