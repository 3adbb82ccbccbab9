//! Registering an application, and editing the same fields afterwards.

use askama::Template;
use http::StatusCode;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::session::{Heading, Page, Session};
use crate::{
    dance,
    oauth::encoding::encode,
    pages::Form,
    registry::{self, Consumer, Fields, Status},
    secret,
};

/// All that a developer may set here, each with its greatest length in characters.
const EDITABLE: [(&str, usize); 4] = [("name", 100), ("website", 500), ("callbacks", 4000), ("contact", 200)];

#[derive(Template)]
#[template(path = "portal_register.html")]
struct Register<'a> {
    session: &'a Session<'a>,
    form: &'a Form,
    is_full: bool,
    csrf_token: String,
}

#[derive(Template)]
#[template(path = "portal_settings.html")]
struct Settings<'a> {
    heading: Heading<'a>,
    form: &'a Form,
    just_saved: bool,
    csrf_token: String,
}

/// Returns `None` once it has noted every mistake in `form`. Whatever else was posted is ignored.
fn read_fields(form: &mut Form) -> Option<Fields> {
    let mut fields = Fields::new();
    for (name, longest) in EDITABLE {
        let text = form.value(name).trim().to_owned();
        let value: Value = match name {
            "callbacks" => text.lines().map(str::trim).filter(|line| !line.is_empty()).collect(),
            _ => text.as_str().into(),
        };
        if name == "name" && text.is_empty() {
            form.reject(name, "give the application a name");
        } else if text.chars().count() > longest {
            form.reject(name, &format!("this is longer than {longest} characters"));
        } else if name != "callbacks" && text.contains(char::is_control) {
            form.reject(name, "this cannot hold control characters");
        } else if let Err(invalid) = Consumer::check_field(name, &value) {
            form.reject(name, &invalid.cause);
        }
        fields.insert(name.into(), value);
    }
    (!form.has_mistakes()).then_some(fields)
}

impl Session<'_> {
    pub async fn register(&self, posted: Option<Form>) -> Page {
        let is_posted = posted.is_some();
        let mut form = posted.unwrap_or_else(|| Form::default().with("draft", secret::random_id()));
        if is_posted {
            self.check_csrf(&form, "new").await?;
            if let Some(fields) = read_fields(&mut form) {
                if let Some(page) = self.add(fields, &form).await? {
                    return Ok(page);
                }
                form.reject("", "the application was not registered");
            }
        }

        let is_full = self.registry.consumers_of_owner(&self.user.id).await?.len() >= self.settings.max_applications;
        let page = Register { session: self, form: &form, is_full, csrf_token: self.csrf_token("new").await? };
        self.show_form("Register an application", &form, &page)
    }

    /// Returns `None` if the developer has too many.
    async fn add(
        &self,
        mut fields: Fields,
        form: &Form,
    ) -> Result<Option<http::Response<bytes::Bytes>>, dance::PageError> {
        let key = self.key_for(form);
        if let Ok(existing) = self.application(&key).await {
            return dance::redirect(StatusCode::SEE_OTHER, &format!("{}/credentials", self.url_of(&existing)))
                .map(Some);
        }

        let status = if self.settings.needs_approval { Status::Pending } else { Status::Active };
        fields.insert("key".into(), key.into());
        fields.insert("plan".into(), self.settings.plan.as_str().into());
        fields.insert("status".into(), status.name().into());
        let most = self.settings.max_applications;
        match self.registry.add_application(&self.user.id, fields, most, &self.cx.config.plans).await {
            Ok(Some(application)) => self.show_secret(&application, "is registered").map(Some),
            Ok(None) => Ok(None),
            // The first click of two is being served.
            Err(registry::Error::Exists(_)) => dance::redirect(StatusCode::SEE_OTHER, &self.base).map(Some),
            Err(error) => Err(error.into()),
        }
    }

    /// The same form gives the same key, so that reloading the page with the secret registers nothing more.
    fn key_for(&self, form: &Form) -> String {
        if form.value("draft").is_empty() {
            return secret::random_id();
        }
        let parts = [&self.user.id, form.value("draft"), form.value("name")].map(encode);
        Sha256::digest(parts.join("&"))[..12].iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub async fn edit(&self, application: &Consumer, posted: Option<Form>) -> Page {
        let about = format!("edit {}", application.key);
        let is_posted = posted.is_some();
        let mut form = posted.unwrap_or_else(|| filled_in(application));
        if is_posted {
            self.check_csrf(&form, &about).await?;
            if let Some(fields) = read_fields(&mut form) {
                self.registry.update_consumer(&application.key, &fields, &self.cx.config.plans).await?;
                return dance::redirect(
                    StatusCode::SEE_OTHER,
                    &format!("{}/settings?saved=1", self.url_of(application)),
                );
            }
        }

        let page = Settings {
            heading: self.heading(application, "/settings"),
            form: &form,
            just_saved: self.has_query_flag("saved"),
            csrf_token: self.csrf_token(&about).await?,
        };
        self.show_form(application.title(), &form, &page)
    }
}

fn filled_in(application: &Consumer) -> Form {
    let callbacks: Vec<_> = application.callbacks.iter().cloned().map(String::from).collect();
    Form::default()
        .with("name", application.title())
        .with("website", application.website.as_deref().unwrap_or_default())
        .with("callbacks", callbacks.join("\n"))
        .with("contact", application.contact.as_deref().unwrap_or_default())
}
