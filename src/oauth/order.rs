//! The orders, other than the RFC's, in which widely used libraries sort parameters.
//!
//! Every pair is signed under each of them, so they are accepted from every consumer.

use std::cmp::Ordering;

use super::{
    draft::Pair,
    encoding::{Plus, decode},
};

#[derive(Clone, Copy)]
pub(super) enum Order {
    BeforeEncoding,
    Joined,
    JoinedBeforeEncoding,
    /// `a[2]` before `a[10]`.
    Natural,
    /// Names as the RFC has them, and `a=2` before `a=10`.
    NaturalValues,
}

impl Order {
    pub const ALL: [Self; 5] =
        [Self::BeforeEncoding, Self::Joined, Self::JoinedBeforeEncoding, Self::Natural, Self::NaturalValues];

    /// The indices of `pairs` in this order.
    pub fn arrange(self, pairs: &[Pair<'_>]) -> Vec<usize> {
        let mut indices: Vec<usize> = (0..pairs.len()).collect();
        let plain = |bytes| decode(bytes, Plus::Literal);
        let pair = |index: &usize| (&*pairs[*index].name, &*pairs[*index].value);
        match self {
            Self::BeforeEncoding => indices.sort_by_cached_key(|at| (plain(pair(at).0), plain(pair(at).1))),
            Self::Joined => indices.sort_by_cached_key(|at| [pair(at).0, pair(at).1].join(&b'=')),
            Self::JoinedBeforeEncoding => {
                indices.sort_by_cached_key(|at| [plain(pair(at).0), plain(pair(at).1)].join(&b'='));
            }
            Self::Natural => {
                indices.sort_by_cached_key(|at| (Natural(plain(pair(at).0)), pair(at).0, Natural(plain(pair(at).1))))
            }
            Self::NaturalValues => indices.sort_by_cached_key(|at| (pair(at).0, Natural(plain(pair(at).1)))),
        }
        indices
    }
}

/// Text whose runs of digits compare as numbers.
struct Natural<T>(T);

impl<T: AsRef<[u8]>> Natural<T> {
    /// One piece for each run of digits and for each other byte. A number sorts where `0` does,
    /// then by its length without leading zeros, then by its digits.
    fn pieces(&self) -> impl Iterator<Item = (u8, usize, &[u8])> {
        self.0.as_ref().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit()).map(|piece| {
            if !piece[0].is_ascii_digit() {
                return (piece[0], 0, &piece[1..]);
            }
            let digits = &piece[piece.iter().take_while(|&&digit| digit == b'0').count()..];
            (b'0', digits.len(), digits)
        })
    }
}

impl<T: AsRef<[u8]>> Ord for Natural<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.pieces().cmp(other.pieces())
    }
}

impl<T: AsRef<[u8]>> PartialOrd for Natural<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T: AsRef<[u8]>> PartialEq for Natural<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T: AsRef<[u8]>> Eq for Natural<T> {}
