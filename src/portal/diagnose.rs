//! `valetgate explain`, for a developer and their own applications.

use std::net::Ipv4Addr;

use askama::Template;

use super::session::{Page, Session};
use crate::{
    clock::Time,
    dance::PageError,
    explain::{Circumstances, Explanation, explain, read_capture},
    gate::Refusal,
    pages::Form,
    text::printable,
};

#[derive(Template)]
#[template(path = "portal_diagnose.html")]
struct Diagnose<'a> {
    base: &'a str,
    form: &'a Form,
    explanation: Option<Explanation>,
    csrf_token: String,
}

impl Session<'_> {
    pub async fn diagnose(&self, posted: Option<Form>) -> Page {
        let is_posted = posted.is_some();
        let mut form = posted.unwrap_or_default();
        let mut explanation = None;
        if is_posted {
            self.check_csrf(&form, "explain").await?;
            explanation = self.explain(&mut form).await?;
        }
        let page =
            Diagnose { base: &self.base, form: &form, explanation, csrf_token: self.csrf_token("explain").await? };
        self.show_form("Diagnose a request", &form, &page)
    }

    async fn explain(&self, form: &mut Form) -> Result<Option<Explanation>, PageError> {
        // A browser posts each line break as CRLF, whatever was pasted.
        let capture = match read_capture(form.value("request").replace("\r\n", "\n").as_bytes()) {
            Ok(capture) => capture,
            Err(error) => {
                form.reject("request", &format!("{error:#}"));
                return Ok(None);
            }
        };
        let config = self.cx.config;
        let scheme = capture.request.uri().scheme_str();
        let applications = self.registry.consumers_of_owner(&self.user.id).await?;
        let given = Circumstances {
            now: Time::now(),
            https: scheme.map_or(self.request.client.public_origin(config).https, |scheme| scheme == "https"),
            peer: Ipv4Addr::UNSPECIFIED.into(),
            client_base_string: Some(form.value("base_string").to_owned()).filter(|text| !text.trim().is_empty()),
            own_consumers: Some(applications.into_iter().map(|application| application.key).collect()),
        };
        Ok(Some(explain(self.cx.gate, &self.registry, config, capture, &given).await.map_err(Refusal::from)?))
    }
}
