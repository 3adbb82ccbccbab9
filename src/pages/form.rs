//! A form: what was typed into it, what is wrong with that, and its fields as HTML.

use std::convert::Infallible;

use askama::Template;
use bytes::Bytes;

use crate::{
    oauth::encoding::{self, Plus},
    secret,
};

#[derive(Default)]
pub struct Form {
    values: Vec<(String, String)>,
    /// By field, in the order in which they were found.
    mistakes: Vec<(String, String)>,
}

#[derive(Template)]
#[template(path = "field.html")]
pub struct Field<'a> {
    name: &'a str,
    label: &'a str,
    hint: &'a str,
    value: &'a str,
    /// 0 for a field of one line.
    rows: u8,
    mistake: Option<&'a str>,
    has_focus: bool,
}

impl Form {
    /// Reads a query, or a form-encoded body.
    pub fn from_pairs(text: &[u8]) -> Self {
        let decoded = |text| String::from_utf8_lossy(&encoding::decode(text, Plus::Space)).into_owned();
        let values = encoding::pairs(text).map(|(name, value)| (decoded(name), decoded(value.unwrap_or_default())));
        Self { values: values.collect(), mistakes: Vec::new() }
    }

    /// Reads a posted form of either type. A file's content is read as text, like any other value.
    pub async fn from_body(content_type: &str, body: Bytes) -> Self {
        let Ok(boundary) = multer::parse_boundary(content_type) else { return Self::from_pairs(&body) };
        let mut parts = multer::Multipart::new(futures_util::stream::iter([Ok::<_, Infallible>(body)]), boundary);
        let mut form = Self::default();
        while let Ok(Some(part)) = parts.next_field().await {
            let name = part.name().unwrap_or_default().to_owned();
            let Ok(bytes) = part.bytes().await else { break };
            let text = crate::text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
            form.values.push((name, text));
        }
        form
    }

    pub fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.values.insert(0, (name.to_owned(), value.into()));
        self
    }

    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.values.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// The first value as it was typed. It is empty if there is none.
    pub fn value(&self, name: &str) -> &str {
        self.values.iter().find(|(own, _)| own == name).map_or("", |(_, value)| value)
    }

    pub fn has(&self, name: &str, value: &str) -> bool {
        self.values(name).any(|own| own == value)
    }

    /// `cause` becomes a sentence.
    pub fn reject(&mut self, name: &str, cause: &str) {
        let mut letters = cause.chars();
        let first = letters.next().into_iter().flat_map(char::to_uppercase);
        self.mistakes.push((name.to_owned(), first.chain(letters).chain(['.']).collect()));
    }

    pub fn has_mistakes(&self) -> bool {
        !self.mistakes.is_empty()
    }

    pub fn mistake(&self, name: &str) -> Option<&str> {
        self.mistakes.iter().find(|(own, _)| own == name).map(|(_, cause)| cause.as_str())
    }

    /// A hidden field that tells this copy of the form from every other. It is new each time.
    pub fn id_field(&self) -> String {
        format!(r#"<input type="hidden" name="form_id" value="{}">"#, secret::random_id())
    }

    pub fn id(&self) -> &str {
        self.value("form_id")
    }

    pub fn input<'a>(&'a self, name: &'a str, label: &'a str, hint: &'a str) -> Field<'a> {
        self.textarea(name, label, hint, 0)
    }

    pub fn textarea<'a>(&'a self, name: &'a str, label: &'a str, hint: &'a str, rows: u8) -> Field<'a> {
        let has_focus = self.mistakes.first().is_some_and(|(first, _)| first == name);
        Field { name, label, hint, value: self.value(name), rows, mistake: self.mistake(name), has_focus }
    }
}
