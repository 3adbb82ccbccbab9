//! Header lines, ready for the wire.

/// Names and values must come from `HeaderName` and `HeaderValue`, or be as safe: nothing is escaped.
pub struct Fields(Vec<u8>);

impl Fields {
    pub fn new() -> Self {
        Self(Vec::with_capacity(512))
    }

    /// Capitalises each word of the name, since old backends look headers up by their usual spelling.
    pub fn add(&mut self, name: &str, value: &[u8]) {
        let start = self.0.len();
        self.add_with(name, |line| line.extend_from_slice(value));
        let mut begins_word = true;
        for byte in &mut self.0[start..start + name.len()] {
            if std::mem::replace(&mut begins_word, *byte == b'-') {
                byte.make_ascii_uppercase();
            }
        }
    }

    /// The name goes as it is given, and `write_value` appends the value.
    pub fn add_with(&mut self, name: &str, write_value: impl FnOnce(&mut Vec<u8>)) {
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b": ");
        write_value(&mut self.0);
        self.0.extend_from_slice(b"\r\n");
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}
