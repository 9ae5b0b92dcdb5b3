//! A mistake in the configuration: where it is, what it is, and what to do about it.

use std::{
    fmt::{self, Display},
    io::{self, Write},
    process,
};

use scaler_protocol::{printable, truncated};

/// How much of a user's text a message repeats.
const QUOTE_BYTES: usize = 100;

/// Displays as `stack.toml, line 9: cause`, then any hint on a line of its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Error {
    message: String,
    hint: Option<String>,
}

impl Error {
    pub fn new(cause: impl Display) -> Self {
        Self { message: printable(&cause.to_string()), hint: None }
    }

    /// Says what to do about it.
    #[must_use]
    pub fn hint(self, hint: impl Display) -> Self {
        Self { hint: Some(printable(&hint.to_string())), ..self }
    }

    /// Says where it is, or what it is part of.
    #[must_use]
    pub fn at(self, place: impl Display) -> Self {
        Self { message: format!("{}: {}", printable(&place.to_string()), self.message), ..self }
    }

    /// Hints at the name that was probably meant, if one is close.
    #[must_use]
    pub fn suggest<'a>(self, given: &str, names: impl IntoIterator<Item = &'a str>) -> Self {
        let given = truncated(given, QUOTE_BYTES);
        let scored = names.into_iter().map(|name| (strsim::normalized_damerau_levenshtein(given, name), name));
        match scored.filter(|(score, _)| *score > 0.6).max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((_, name)) => self.hint(format_args!("did you mean `{name}`?")),
            None => self,
        }
    }
}

impl Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)?;
        self.hint.iter().try_for_each(|hint| write!(formatter, "\n  hint: {hint}"))
    }
}

impl std::error::Error for Error {}

/// Prints `error: …` on standard error and exits with status 1.
pub fn exit_with(error: &dyn Display) -> ! {
    exit_with_status(error, 1)
}

/// As [`exit_with`], with status 2: the mistake is in what the command was told.
pub fn exit_with_usage(error: &Error) -> ! {
    exit_with_status(error, 2)
}

fn exit_with_status(error: &dyn Display, status: i32) -> ! {
    // With standard error gone, the status is all that is left to say it.
    let _ = io::stderr().write_all(format!("error: {error}\n").as_bytes());
    process::exit(status)
}

/// A user's text in backticks, cut short if it is long.
pub(crate) fn quoted(text: &str) -> String {
    let start = truncated(text, QUOTE_BYTES);
    format!("`{start}{}`", if start.len() < text.len() { "…" } else { "" })
}

/// `a, b or c`.
pub(crate) fn alternatives<T: Display>(names: impl IntoIterator<Item = T>) -> String {
    let names: Vec<_> = names.into_iter().map(|name| name.to_string()).collect();
    match names.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
        _ => names.concat(),
    }
}
