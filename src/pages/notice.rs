//! What a page says about the form that redirected to it.

use super::Form;

#[derive(Clone, Copy)]
pub enum Notice {
    None,
    Saved,
    Deleted,
    Repeated,
}

impl Notice {
    pub fn of_query(query: &Form) -> Self {
        match query.value("notice") {
            "saved" => Self::Saved,
            "deleted" => Self::Deleted,
            "repeated" => Self::Repeated,
            _ => Self::None,
        }
    }
}
