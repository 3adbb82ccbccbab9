//! JSON Lines, which is also what `export` writes.

use std::{
    fmt,
    io::{self, BufRead, Read},
};

use serde::{
    Deserialize, Deserializer,
    de::{self, MapAccess, Visitor},
};
use serde_json::{Value, value::RawValue};

use super::Row;
use crate::registry::{Fields, Kind};

/// Every exported line carries it, so that a part of an export says what it is too.
const FORMAT: u64 = 1;
const MAX_LINE_BYTES: u64 = 1 << 20;

/// A record as a line of an export.
pub fn exported(mut record: Value) -> Value {
    record["format"] = FORMAT.into();
    record
}

pub(super) fn lines(mut reader: impl BufRead) -> impl Iterator<Item = io::Result<Row>> {
    let (mut place, mut line) = (0, Vec::new());
    let mut next = move || loop {
        line.clear();
        place += 1;
        if reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
            return Ok(None);
        }
        let record = if line.len() as u64 == MAX_LINE_BYTES && !line.ends_with(b"\n") {
            reader.skip_until(b'\n')?;
            Err("the line is longer than 1 MiB".into())
        } else {
            match line.trim_ascii() {
                // The last is the end-of-file mark that old Windows tools write.
                b"" | b"\x1a" => continue,
                text => object(text),
            }
        };
        return Ok(Some(Row { place, record }));
    };
    std::iter::from_fn(move || next().transpose())
}

fn not_json(error: &serde_json::Error) -> String {
    format!("not valid JSON: {}", error.to_string().replace(" at line 1 column ", " at column "))
}

fn object(text: &[u8]) -> Result<(Kind, Fields), String> {
    if !text.starts_with(b"{") {
        return Err("expected a JSON object, such as {\"key\": …, \"secret\": …}".into());
    }
    serde_json::from_slice(text).map_err(|error| not_json(&error)).and_then(|Object(fields)| record(fields))
}

/// An array, as `list --json` prints, or objects that span lines, as `jq` does. Its text is held in memory.
pub(super) fn document(reader: impl BufRead) -> impl Iterator<Item = Row> {
    let items = |value: serde_json::Result<Box<RawValue>>| match value {
        Ok(array) if array.get().starts_with('[') => serde_json::from_str(array.get()),
        one => one.map(|one| vec![one]),
    };
    let texts = serde_json::Deserializer::from_reader(reader).into_iter().flat_map(move |value| match items(value) {
        Ok(items) => items.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(format!("not valid JSON: {error}"))],
    });
    texts.zip(1..).map(|(text, place)| Row { place, record: text.and_then(|text| object(text.get().as_bytes())) })
}

fn record(mut fields: Fields) -> Result<(Kind, Fields), String> {
    match fields.shift_remove("format").map(|format| format.as_u64()) {
        None | Some(Some(..=FORMAT)) => {}
        Some(Some(newer)) => {
            return Err(format!("format {newer} is from a newer valetgate; this one reads format {FORMAT}"));
        }
        Some(None) => return Err("format: expected a number".into()),
    }
    let kind = [Kind::Token, Kind::Consumer].into_iter().find(|kind| fields.contains_key(kind.id_field()));
    Ok((kind.ok_or("a record needs `key` (a consumer) or `token` (a token)")?, fields))
}

/// An object with no field twice: which of two secrets was meant is not ours to guess.
struct Object(Fields);

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Fields::new()))
    }
}

impl<'de> Visitor<'de> for Object {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((field, value)) = map.next_entry::<String, Value>()? {
            if self.0.contains_key(&field) {
                return Err(de::Error::custom(format_args!("duplicate field {field:?}")));
            }
            self.0.insert(field, value);
        }
        Ok(self)
    }
}
