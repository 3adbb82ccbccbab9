//! Splitting a pasted command into words.
//!
//! Browsers' "Copy as cURL" writes `$'…'` for any text with a `!` or a quote, which the shlex crate
//! does not read.

use anyhow::{Context, bail};

/// The words of the first command. Variables are not expanded.
pub(super) fn words(text: &str) -> anyhow::Result<Vec<String>> {
    const UNCLOSED: &str = "a quote in the command is not closed";
    let text = text.replace("\r\n", "\n");
    let mut chars = text.chars().peekable();
    let (mut words, mut word) = (Vec::new(), None::<String>);
    while let Some(c) = chars.next() {
        match c {
            // A line continues after `\` in a shell, `^` in cmd and a backtick in PowerShell.
            '\\' | '^' | '`' if chars.clone().find(|c| *c != ' ') == Some('\n') => _ = chars.find(|c| *c == '\n'),
            '\\' => word.get_or_insert_default().extend(chars.next()),
            '|' | ';' | '>' if word.is_none() => break,
            c if c.is_whitespace() => words.extend(word.take()),
            '\'' | '"' | '$' if c != '$' || chars.next_if_eq(&'\'').is_some() => {
                let (word, closing) = (word.get_or_insert_default(), if c == '"' { '"' } else { '\'' });
                loop {
                    match (c, chars.next().context(UNCLOSED)?) {
                        (_, inner) if inner == closing => break,
                        ('"', '\\') => match chars.next_if(|next| "\"\\$`\n".contains(*next)) {
                            Some('\n') => {}
                            escaped => word.push(escaped.unwrap_or('\\')),
                        },
                        ('$', '\\') => word.push(match chars.next().context(UNCLOSED)? {
                            'n' => '\n',
                            'r' => '\r',
                            't' => '\t',
                            kind @ ('x' | 'u') => {
                                let digits: String = chars.by_ref().take(if kind == 'x' { 2 } else { 4 }).collect();
                                let code = u32::from_str_radix(&digits, 16).ok().and_then(char::from_u32);
                                code.context("the command has an escape that cannot be read")?
                            }
                            other => other,
                        }),
                        (_, inner) => word.push(inner),
                    }
                }
            }
            '\u{2018}' | '\u{201c}' if word.is_none() => {
                bail!("the command has typographic quotes; put plain ones back")
            }
            c => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    Ok(words)
}
