//! The requests that one call of a script decides, packed for the script that suits them.

use redis::Cmd;

use super::{
    batch::Batch,
    call::{Call, Reply},
    script::{ADMIT, ADMIT_ONE, Script},
    single::Single,
};
use crate::store::{AdmitRequest, Result, Verdict};

pub(super) enum Group<'a> {
    Single(Single<'a>),
    Batch(Box<Batch<'a>>),
}

impl<'a> Group<'a> {
    pub fn new(requests: &'a [&'a AdmitRequest]) -> Self {
        match requests {
            [only] if let Some(single) = Single::new(only) => Self::Single(single),
            _ => Self::Batch(Box::new(Batch::new(requests))),
        }
    }

    pub fn script(&self) -> &'static Script {
        match self {
            Self::Single(_) => &ADMIT_ONE,
            Self::Batch(_) => &ADMIT,
        }
    }

    /// Adds the keys and arguments to an `EVAL` or `EVALSHA`.
    pub fn add_to(&self, command: &mut Cmd, call: &Call<'_>) {
        match self {
            Self::Single(single) => single.add_to(command, call),
            Self::Batch(batch) => batch.add_to(command, call),
        }
    }

    /// One for each request, in order.
    pub fn verdicts(&self, reply: &Reply<'_>) -> Result<Vec<Result<Verdict>>> {
        match self {
            Self::Single(single) => Ok(vec![single.verdict(reply)]),
            Self::Batch(batch) => batch.verdicts(reply),
        }
    }
}
