//! The wide frame, with links and the visitor's name, that the portal's and the console's pages stand in.

use askama::Template;
use bytes::Bytes;
use http::{Response, StatusCode};

use super::{Brand, display, render, with_page_headers};

pub struct Link {
    pub label: &'static str,
    pub href: String,
    pub is_current: bool,
}

pub struct SignOut {
    pub action: &'static str,
    pub csrf_token: String,
}

pub struct Layout<'a> {
    pub brand: Brand<'a>,
    pub links: Vec<Link>,
    pub visitor: &'a str,
    pub sign_out: Option<SignOut>,
}

#[derive(Template)]
#[template(path = "layout.html")]
struct Page<'a> {
    brand: &'a Brand<'a>,
    layout: &'a Layout<'a>,
    title: &'a str,
    content: String,
}

impl Layout<'_> {
    pub fn render(&self, status: StatusCode, title: &str, content: &impl Template) -> Response<Bytes> {
        match content.render() {
            Ok(content) => render(status, &Page { brand: &self.brand, layout: self, title, content }),
            Err(_) => with_page_headers(StatusCode::INTERNAL_SERVER_ERROR, Bytes::new()),
        }
    }
}
