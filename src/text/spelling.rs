//! What to say about a key or a field that is not known.

/// Suggests the known word that `word` is a slip for. If none is close, it lists them all, since a wrong suggestion
/// sends the reader the wrong way.
pub fn suggestion(word: &str, known: &[&str]) -> String {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let distances = known.iter().map(|name| (distance(&word, name), name));
    match distances.filter(|(distance, name)| *distance <= name.len().div_ceil(4)).min_by_key(|(distance, _)| *distance)
    {
        Some((_, name)) => format!("did you mean `{name}`?"),
        None => format!("expected one of: {}", known.join(", ")),
    }
}

/// The number of letters that are missing, extra, wrong or swapped. How words are joined does not count.
fn distance(word: &str, name: &str) -> usize {
    let letters = |text: &str| text.replace(['_', '-', ' '], "");
    strsim::damerau_levenshtein(&letters(word), &letters(name))
}

#[test]
fn only_a_close_word_is_suggested() {
    let known = ["methods", "upstream", "strip_prefix", "name", "path"];
    let slips = [("method", "methods"), ("upstrem", "upstream"), ("stripPrefix", "strip_prefix"), ("nmae", "name")];
    for (slip, meant) in slips {
        assert_eq!(suggestion(slip, &known), format!("did you mean `{meant}`?"));
    }
    for other in ["buffer_body", "port", "rate", "strip_headers", ""] {
        assert_eq!(suggestion(other, &known), "expected one of: methods, upstream, strip_prefix, name, path");
    }
}
