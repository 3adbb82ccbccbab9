//! The choice of how long an old secret stays valid after a rotation.

use std::time::Duration;

use askama::Template;

use super::Form;

/// What the form posts, what it says, and the seconds. The first is preselected.
const CHOICES: [(&str, &str, u64); 4] =
    [("1d", "for a day", 86_400), ("1h", "for an hour", 3600), ("7d", "for a week", 7 * 86_400), ("0", "no longer", 0)];

#[derive(Template)]
#[template(path = "grace.html")]
pub struct Grace<'a> {
    pub form: &'a Form,
}

impl Grace<'_> {
    pub fn read(form: &mut Form) -> Option<Duration> {
        let chosen = CHOICES.iter().find(|(value, ..)| form.has("grace", value));
        if chosen.is_none() {
            form.reject("grace", "choose one of these");
        }
        chosen.map(|(.., seconds)| Duration::from_secs(*seconds))
    }
}
