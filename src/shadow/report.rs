//! The answer: who would be refused, why, and what would admit them.

use std::{cmp::Reverse, fmt};

use jiff::Timestamp;
use serde::Serialize;

use super::tally::{Caller, Cause, Counts, Tally};
use crate::text::printable;

#[derive(Serialize)]
pub struct Report {
    from: Option<Timestamp>,
    to: Option<Timestamp>,
    requests: u64,
    would_be_refused: u64,
    already_refused: u64,
    not_judged: u64,
    skipped_lines: u64,
    /// Those with the most refusals come first.
    consumers: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    /// None for the requests that named no key, and for the unknown keys that were too many to list.
    consumer: Option<String>,
    registered: bool,
    #[serde(skip)]
    title: String,
    requests: u64,
    would_be_refused: u64,
    /// From 0 to 1.
    share: f64,
    routes: Vec<String>,
    causes: Vec<CauseRow>,
}

#[derive(Serialize)]
struct CauseRow {
    problem: String,
    mistake: Option<String>,
    quirk: Option<&'static str>,
    requests: u64,
    remedy: String,
    /// For a POSIX shell. The operator fills in the words in capitals.
    command: Option<String>,
}

impl Report {
    pub fn new(tally: Tally, skipped_lines: u64) -> Self {
        let mut consumers: Vec<_> = tally.callers.iter().map(|(caller, counts)| Row::new(caller, counts)).collect();
        consumers.sort_by_key(|row| (Reverse(row.would_be_refused), Reverse(row.requests)));
        Self {
            from: tally.first,
            to: tally.last,
            requests: tally.requests,
            would_be_refused: consumers.iter().map(|row| row.would_be_refused).sum(),
            already_refused: tally.refused,
            not_judged: tally.not_judged,
            skipped_lines,
            consumers,
        }
    }
}

impl Row {
    fn new(caller: &Caller, counts: &Counts) -> Self {
        let mut causes = Vec::new();
        for (cause, &requests) in &counts.causes {
            let (remedy, command) = remedy(caller, counts, cause);
            let Cause { problem, mistake, quirk, .. } = cause;
            causes.push(CauseRow {
                problem: problem.clone(),
                mistake: mistake.clone(),
                quirk: *quirk,
                requests,
                remedy,
                command,
            });
        }
        causes.sort_by_key(|cause| Reverse(cause.requests));

        let would_be_refused = counts.causes.values().sum();
        let title = match caller {
            Caller::Registered(key) => format!("Consumer {key:?}"),
            Caller::UnknownKey(key) => format!("Unknown key {key:?}"),
            Caller::OtherUnknownKeys => "Further unknown keys".into(),
            Caller::Anonymous => "Callers with no usable credentials".into(),
        };
        Self {
            consumer: caller.key().map(str::to_owned),
            registered: matches!(caller, Caller::Registered(_)),
            title,
            requests: counts.requests,
            would_be_refused,
            share: would_be_refused as f64 / counts.requests as f64,
            routes: counts.routes.iter().cloned().collect(),
            causes,
        }
    }
}

impl Caller {
    fn key(&self) -> Option<&str> {
        match self {
            Self::Registered(key) | Self::UnknownKey(key) => Some(key),
            Self::OtherUnknownKeys | Self::Anonymous => None,
        }
    }

    /// The key as one word for the shell. None if it cannot be shown safely, and so is no key that could be registered.
    fn quoted_key(&self) -> Option<String> {
        let key = self.key().filter(|key| printable(key) == *key)?;
        Some(shlex::try_quote(key).ok()?.into_owned())
    }

    fn command(&self, action: &str, options: &str) -> Option<String> {
        let key = self.quoted_key()?;
        let could_be_an_option = self.key()?.starts_with('-');
        let words = if could_be_an_option { [action, options, "--", &key] } else { [action, &key, options, ""] };
        let words: Vec<_> = words.into_iter().filter(|word| !word.is_empty()).collect();
        Some(format!("valetgate consumer {}", words.join(" ")))
    }
}

/// What would admit the requests, and the command that does it.
fn remedy(caller: &Caller, counts: &Counts, cause: &Cause) -> (String, Option<String>) {
    let advise = |words: &str| (words.to_owned(), None);
    if let Some(quirk) = cause.quirk {
        // `--quirks` replaces the list, so the command names all that the consumer has and needs.
        let quirks: Vec<_> = counts.quirks.iter().copied().collect();
        return (
            format!("Allow the quirk {quirk}."),
            caller.command("update", &format!("--quirks {}", quirks.join(","))),
        );
    }

    match cause.problem.as_str() {
        "consumer_key_unknown" => (
            "If this key is one of yours, import it with its secret (valetgate import FILE), or add it.".into(),
            caller.quoted_key().map(|key| format!("valetgate consumer add NAME --key {key} --secret SECRET")),
        ),
        "consumer_key_refused" if cause.limit == Some("route") => {
            ("Give it a plan with a larger limit on the route.".into(), caller.command("update", "--plan PLAN"))
        }
        "consumer_key_refused" if cause.limit == Some("concurrency") => {
            ("Give it a plan with a larger concurrency.".into(), caller.command("update", "--plan PLAN"))
        }
        "address_refused" => {
            advise("Raise the route's per_address, and check that trusted_proxies has your load balancer.")
        }
        "consumer_key_refused" => (
            format!(
                "Give it a larger plan. It sent at least {} requests in one second and {} in one day.",
                counts.busiest_second.highest(),
                counts.busiest_day.highest()
            ),
            caller.command("update", "--plan PLAN"),
        ),
        "user_refused" => {
            ("Give it a plan with larger per_user limits.".into(), caller.command("update", "--plan PLAN"))
        }
        "consumer_key_rejected" => (
            "It is suspended, or waits for approval. If it should be served, resume it.".into(),
            caller.command("resume", ""),
        ),
        "signature_method_rejected" => (
            "Allow its signature method. PLAINTEXT also needs TLS.".into(),
            caller.command("update", "--methods METHODS"),
        ),
        "signature_invalid" if cause.mistake.as_ref().is_some_and(|mistake| mistake.contains("was signed for")) => {
            advise("If that is the API's real address, add it to public_url. Otherwise the client must change.")
        }
        "signature_invalid" if cause.mistake.is_some() => advise("No quirk admits this, so the client must change."),
        "signature_invalid" => advise(
            "Check that the imported secrets are current, and run valetgate explain on one of the requests. \
             A stranger who knows the key causes this too.",
        ),
        "token_rejected" => advise("Import its access tokens (valetgate import FILE)."),
        "token_expired" | "token_revoked" => {
            advise("Its users must authorize it again, unless the imported tokens are out of date.")
        }
        "timestamp_refused" => advise("The client's clock is off. Have it set, or widen oauth.timestamp_window."),
        "nonce_used" => advise("It sends a request twice, as a retry does. It must sign each attempt anew."),
        "permission_denied" => advise(
            "Check the route's scopes and {user} against its tokens, its networks, and whether it needs --impersonate.",
        ),
        "parameter_absent" if *caller == Caller::Anonymous => {
            advise("Give these callers keys, or put what they call on a route with auth: none.")
        }
        "parameter_absent" => {
            advise("The route needs a token or a parameter that it does not send. Check the route's settings.")
        }
        "request_too_large" => advise("Raise limits.form_body or limits.hashed_body."),
        "request_ambiguous" => {
            advise("Backends could read the path or the headers in different ways; valetgate explain says how.")
        }
        _ => advise("Run valetgate explain on one of the requests."),
    }
}

/// Never 0% or 100% unless it is exactly that.
fn percent(part: u64, whole: u64) -> String {
    let percent = 100.0 * part as f64 / whole as f64;
    if part == 0 || part == whole { format!("{percent:.0}%") } else { format!("{:.1}%", percent.clamp(0.1, 99.9)) }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, would_be_refused, already_refused, not_judged, skipped_lines, .. } = *self;
        if let Some((from, to)) = self.from.zip(self.to) {
            writeln!(f, "The log runs from {from:.0} to {to:.0}.")?;
        }
        let share = percent(would_be_refused, requests);
        writeln!(f, "If you enforced now, {would_be_refused} of {requests} requests ({share}) would be refused.")?;
        let remarks = [
            ("Refused already, where routes and plans are enforced", already_refused),
            ("Not judged, because the store or a backend failed", not_judged),
            ("Lines skipped, because they are not from the access log", skipped_lines),
        ];
        for (remark, count) in remarks.into_iter().filter(|(_, count)| *count > 0) {
            writeln!(f, "{remark}: {count}.")?;
        }

        let (affected, unaffected): (Vec<_>, Vec<_>) = self.consumers.iter().partition(|row| row.would_be_refused > 0);
        for row in affected {
            write!(f, "\n{row}")?;
        }
        if !unaffected.is_empty() {
            writeln!(f)?;
        }
        for row in unaffected {
            write!(f, "{row}")?;
        }
        Ok(())
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, would_be_refused, .. } = *self;
        let share = percent(would_be_refused, requests);
        writeln!(
            f,
            "{}: {would_be_refused} of {requests} requests ({share}) would be refused",
            printable(&self.title)
        )?;
        if !self.routes.is_empty() {
            writeln!(f, "  Routes: {}", printable(&self.routes.join(", ")))?;
        }
        for cause in &self.causes {
            let mistake = cause.mistake.as_ref().map(|mistake| format!(": {mistake}")).unwrap_or_default();
            writeln!(f, "  {} {}", cause.requests, printable(&format!("{}{mistake}", cause.problem)))?;
            writeln!(f, "    {}", cause.remedy)?;
            if let Some(command) = &cause.command {
                writeln!(f, "    {command}")?;
            }
        }
        Ok(())
    }
}
