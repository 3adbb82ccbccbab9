//! What stays in memory of each record between the two readings.

use std::collections::{HashMap, hash_map::Entry};

use sha2::{Digest, Sha256};

use crate::registry::{Fields, Kind};

/// The records that the input names, by a hash of their kind and name.
#[derive(Default)]
pub(super) struct Seen(HashMap<[u8; 12], First>);

/// Where a record first stood, and a hash of what was said of it there.
struct First {
    place: u32,
    content: [u8; 8],
}

fn hash<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let digest = Sha256::digest(bytes);
    std::array::from_fn(|at| digest[at])
}

impl Seen {
    fn id(kind: Kind, name: &str) -> [u8; 12] {
        hash(&[&[kind as u8], name.as_bytes()].concat())
    }

    pub fn first_place(&self, kind: Kind, name: &str) -> Option<u32> {
        self.0.get(&Self::id(kind, name)).map(|first| first.place)
    }

    /// Says whether the row is the first for its record. The error is the place of one that differs.
    pub fn note(&mut self, kind: Kind, fields: &Fields, place: u32) -> Result<bool, u32> {
        let (name, content) = (kind.id(fields), hash(&serde_json::to_vec(fields).unwrap_or_default()));
        match self.0.entry(Self::id(kind, &name)) {
            // Its own error will say what is wrong with the name.
            _ if name.is_empty() => Ok(true),
            Entry::Vacant(vacant) => {
                vacant.insert(First { place, content });
                Ok(true)
            }
            Entry::Occupied(first) if first.get().content == content => Ok(false),
            Entry::Occupied(first) => Err(first.get().place),
        }
    }
}
