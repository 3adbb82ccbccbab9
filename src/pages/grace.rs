//! The choice of what becomes of the old secret in a rotation.

use std::time::Duration;

use askama::Template;

use super::{Form, display};
use crate::{
    clock::Time,
    registry::{Consumer, OldSecret},
};

/// What the form posts, what it says, and the seconds. The first is preselected.
const CHOICES: [(&str, &str, u64); 4] =
    [("1d", "for a day", 86_400), ("1h", "for an hour", 3600), ("7d", "for a week", 7 * 86_400), ("0", "no longer", 0)];

#[derive(Template)]
#[template(path = "grace.html")]
pub struct Grace<'a> {
    form: &'a Form,
    /// When the secret from before the last rotation ends, if it has not.
    previous_secret_ends: Option<jiff::Timestamp>,
}

impl<'a> Grace<'a> {
    pub fn new(form: &'a Form, consumer: &Consumer) -> Self {
        let previous_secret_ends = consumer.previous_secret_expires_at.filter(|end| Time::now() < Time::from(*end));
        Self { form, previous_secret_ends }
    }

    pub fn read(form: &mut Form) -> Option<OldSecret> {
        if form.has("grace", "unseen") {
            return Some(OldSecret::WasNeverSeen);
        }
        let chosen = CHOICES.iter().find(|(value, ..)| form.has("grace", value));
        if chosen.is_none() {
            form.reject("grace", "choose one of these");
        }
        chosen.map(|(.., seconds)| OldSecret::LastsFor(Duration::from_secs(*seconds)))
    }
}
