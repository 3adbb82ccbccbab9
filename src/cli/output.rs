//! Printing records, for people or as JSON.

use std::io::{self, BufWriter, Write};

use serde_json::Value;

use crate::text::printable;

/// The heading in `--help` of the flags that most commands take.
pub(super) const COMMON_OPTIONS: &str = "Common options";
const MAX_COLUMN_WIDTH: usize = 60;

#[derive(clap::Args, Clone, Copy)]
pub(super) struct Output {
    /// Print JSON
    #[arg(long, global = true, help_heading = COMMON_OPTIONS)]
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
        Value::Object(parts) => parts
            .iter()
            .map(|(name, value)| format!("{}={}", printable(name), in_words(value)))
            .collect::<Vec<_>>()
            .join(", "),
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

        let mut lines = Vec::new();
        for (name, value) in record.as_object().into_iter().flatten() {
            let words = in_words(value);
            if *value != Value::Bool(false) && !words.is_empty() {
                lines.push((format!("{name}:"), words));
            }
        }

        let width = lines.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        for (name, words) in lines {
            writeln!(out, "{name:<width$} {words}")?;
        }
        Ok(())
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
            let is_first = self.rows == 0;
            if self.json {
                let separator = if is_first { "[" } else { "," };
                write!(out, "{separator}\n{record}")?;
            } else {
                if is_first {
                    table.push(self.columns.iter().map(|column| column.to_uppercase()).collect());
                }
                table.push(self.columns.iter().map(|column| in_words(&record[column])).collect());
            }
            self.rows += 1;
        }

        for row in &table {
            for (width, cell) in self.widths.iter_mut().zip(row) {
                *width = (*width).max(cell.chars().count()).min(MAX_COLUMN_WIDTH);
            }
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
