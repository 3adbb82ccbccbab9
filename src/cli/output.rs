//! Printing records, for people or as JSON.

use std::io::{self, BufWriter, Write};

use serde_json::Value;

use crate::text::printable;

#[derive(clap::Args, Clone, Copy)]
pub(super) struct Output {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

/// A line for the person at the terminal. Unlike `eprintln!`, it survives `2>&1 | head`.
pub(super) fn tell(line: &str) {
    let _ = io::stderr().write_all(format!("{}\n", printable(line)).as_bytes());
}

fn in_words(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(in_words).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

impl Output {
    /// One record. For people, the fields that say nothing are left out.
    pub fn record(self, record: &Value) -> io::Result<()> {
        let mut out = io::stdout().lock();
        if self.json {
            return writeln!(out, "{record}");
        }
        let fields = record.as_object().into_iter().flatten().filter(|(_, value)| **value != Value::Bool(false));
        let fields: Vec<_> = fields
            .map(|(name, value)| (format!("{name}:"), in_words(value)))
            .filter(|(_, words)| !words.is_empty())
            .collect();
        let width = fields.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        fields.iter().try_for_each(|(name, words)| writeln!(out, "{name:<width$} {words}"))
    }

    pub fn list(self, columns: Vec<&'static str>) -> List {
        List { json: self.json, widths: vec![0; columns.len()], columns, rows: 0 }
    }
}

/// A JSON array or a table, printed a page at a time.
pub(super) struct List {
    json: bool,
    columns: Vec<&'static str>,
    widths: Vec<usize>,
    rows: usize,
}

impl List {
    pub fn page(&mut self, records: impl Iterator<Item = Value>) -> io::Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        let mut table: Vec<Vec<String>> = Vec::new();
        for record in records {
            match (self.json, self.rows) {
                (true, 0) => write!(out, "[\n{record}")?,
                (true, _) => write!(out, ",\n{record}")?,
                (false, rows) => {
                    table
                        .extend((rows == 0).then(|| self.columns.iter().map(|column| column.to_uppercase()).collect()));
                    table.push(self.columns.iter().map(|column| in_words(&record[column])).collect());
                }
            }
            self.rows += 1;
        }
        for (column, cell) in table.iter().flat_map(|row| row.iter().enumerate()) {
            self.widths[column] = self.widths[column].max(cell.chars().count()).min(60);
        }
        for row in table {
            let cells: Vec<_> = row.iter().zip(&self.widths).map(|(cell, width)| format!("{cell:<width$}")).collect();
            writeln!(out, "{}", cells.join("  ").trim_end())?;
        }
        out.flush()
    }

    pub fn finish(self) -> io::Result<()> {
        match (self.json, self.rows) {
            (true, 0) => writeln!(io::stdout(), "[]"),
            (true, _) => writeln!(io::stdout(), "\n]"),
            (false, 0) => writeln!(io::stderr(), "There are none."),
            (false, _) => Ok(()),
        }
    }
}
