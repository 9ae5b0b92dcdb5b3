//! The kinds of value that options take, and how each is written.

use std::{env, fs::File, path::PathBuf, str::FromStr, time::Duration};

use scaler_protocol::{Address, limits::NAME_BYTES, printable};

use crate::{
    Error,
    error::{alternatives, quoted},
};

/// About thirty years: long enough to mean never, and safe to add to any instant.
const LONGEST_SECONDS: f64 = 1e9;

/// Which TOML values stand for an option's text.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Shape {
    #[default]
    Text,
    Number,
    Switch,
    /// Several values.
    List,
    /// `name=amount` pairs between commas, which a file may also write as an array or a table.
    Pairs,
}

pub(crate) struct Syntax<T: 'static> {
    pub value_name: &'static str,
    pub shape: Shape,
    pub choices: &'static [&'static str],
    pub parse: fn(&str) -> Result<T, Error>,
}

impl<T> Syntax<T> {
    pub const fn new(value_name: &'static str, shape: Shape, parse: fn(&str) -> Result<T, Error>) -> Self {
        Self { value_name, shape, choices: &[], parse }
    }
}

/// The [`Syntax`] of a choice between names, each with its value.
macro_rules! choice {
    ($value_name:literal: $($name:literal => $value:expr),+ $(,)?) => {
        $crate::options::syntax::Syntax {
            value_name: $value_name,
            shape: $crate::options::syntax::Shape::Text,
            choices: &[$($name),+],
            parse: |text| $crate::options::syntax::choose(text, &[$(($name, $value)),+]),
        }
    };
}
pub(crate) use choice;

pub(crate) const SWITCH: Syntax<bool> =
    Syntax::new("", Shape::Switch, |text| choose(text, &[("true", true), ("false", false)]));
pub(crate) const TEXT: Syntax<String> = Syntax::new("TEXT", Shape::Text, |text| Ok(text.into()));
pub(crate) const NAME: Syntax<String> = Syntax::new("NAME", Shape::Text, name);
pub(crate) const ADDRESS: Syntax<Address> = Syntax::new("ADDRESS", Shape::Text, address);
pub(crate) const PATH: Syntax<PathBuf> = Syntax::new("PATH", Shape::Text, path);
/// A file that can be read now.
pub(crate) const FILE: Syntax<PathBuf> = Syntax::new("FILE", Shape::Text, file);
pub(crate) const PORT: Syntax<u16> = Syntax::new("PORT", Shape::Number, |text| integer(text, 0, u16::MAX.into()));
pub(crate) const COUNT: Syntax<u32> = Syntax::new("N", Shape::Number, |text| integer(text, 0, u32::MAX.into()));
pub(crate) const POSITIVE: Syntax<u32> = Syntax::new("N", Shape::Number, |text| integer(text, 1, u32::MAX.into()));
/// -1 is no limit.
pub(crate) const LIMIT: Syntax<Option<u64>> =
    Syntax::new("N", Shape::Number, |text| Ok(integer::<i64>(text, -1, i64::MAX)?.try_into().ok()));
pub(crate) const SIZE: Syntax<u64> = Syntax::new("SIZE", Shape::Number, size);
pub(crate) const SECONDS: Syntax<Duration> = Syntax::new("SECONDS", Shape::Number, seconds);
/// A time that cannot be zero.
pub(crate) const PERIOD: Syntax<Duration> = Syntax::new("SECONDS", Shape::Number, period);
/// A negative time is none.
pub(crate) const SIGNED_SECONDS: Syntax<Option<Duration>> = Syntax::new("SECONDS", Shape::Number, signed_seconds);
pub(crate) const EVENT_LOOP: Syntax<()> = choice!("LOOP": "builtin" => (), "uvloop" => ());

/// How keys, sections and choices are compared: letter case, hyphens and spaces make no difference.
pub(crate) fn canonical(name: &str) -> String {
    name.trim().to_lowercase().replace(['-', ' '], "_")
}

pub(crate) fn choose<T: Clone>(text: &str, choices: &[(&str, T)]) -> Result<T, Error> {
    let chosen = choices.iter().find(|(name, _)| canonical(name) == canonical(text));
    chosen.map(|(_, value)| value.clone()).ok_or_else(|| {
        Error::new(format_args!("{} is not one of the choices", quoted(text)))
            .hint(format_args!("use {}", alternatives(choices.iter().map(|(name, _)| quoted(name)))))
    })
}

pub(crate) fn integer<T: TryFrom<i64>>(text: &str, least: i64, most: i64) -> Result<T, Error> {
    let digits = text.trim().strip_suffix(".0").unwrap_or(text.trim());
    let Ok(number) = i128::from_str(digits) else {
        return Err(Error::new(format_args!("{} is not a whole number", quoted(text))).hint("write it like 4"));
    };
    let valid = i64::try_from(number).ok().filter(|number| (least..=most).contains(number));
    valid.and_then(|number| number.try_into().ok()).ok_or_else(|| {
        let hint = if number < least.into() { format!("use {least} or more") } else { format!("use {most} or less") };
        Error::new(format_args!("{number} is out of range")).hint(hint)
    })
}

/// `GB` is a power of 1000; `GiB` is a power of 1024, and so is `G`, as it is to systemd, Slurm and Docker.
pub(crate) fn size(text: &str) -> Result<u64, Error> {
    let (decimal, digits) = (parse_size::Config::new(), text.trim());
    let units = if digits.ends_with(['b', 'B']) { decimal } else { decimal.with_binary() };
    let has_unit = digits.ends_with(char::is_alphabetic);
    let whole = has_unit || digits.parse().is_ok_and(|bytes: f64| bytes.fract() == 0.0);
    units.parse_size(digits).ok().filter(|_| whole).ok_or_else(|| {
        Error::new(format_args!("{} is not a size", quoted(text))).hint("write bytes, or a size like 512MiB or 2G")
    })
}

pub(crate) fn name(text: &str) -> Result<String, Error> {
    match text.trim() {
        "" => Err(Error::new("the name is empty").hint("write a name, or leave it out")),
        name if name.len() > NAME_BYTES || printable(name) != name => {
            Err(Error::new(format_args!("{} cannot be a name", quoted(name)))
                .hint(format_args!("use up to {NAME_BYTES} bytes, with no control characters")))
        }
        name => Ok(name.into()),
    }
}

pub(crate) fn address(text: &str) -> Result<Address, Error> {
    text.parse().map_err(|error: scaler_protocol::AddressError| {
        let message = error.to_string();
        message.rsplit_once("; ").map_or_else(|| Error::new(&message), |(cause, hint)| Error::new(cause).hint(hint))
    })
}

fn path(text: &str) -> Result<PathBuf, Error> {
    if text.is_empty() || text.contains('\0') {
        return Err(Error::new(format_args!("{} is not a path", quoted(text))).hint("write a path, or leave it out"));
    }
    if text.parse::<Address>().is_ok() {
        return Err(Error::new(format_args!("{} is an address, not a path", quoted(text)))
            .hint("on a command line, put the address before the options"));
    }
    Ok(text.strip_prefix("~/").zip(env::home_dir()).map_or_else(|| text.into(), |(rest, home)| home.join(rest)))
}

fn file(text: &str) -> Result<PathBuf, Error> {
    let path = path(text)?;
    let cause = match File::open(&path) {
        Ok(_) if path.is_dir() => "it is a directory".into(),
        Ok(_) => return Ok(path),
        Err(cause) => cause.to_string(),
    };
    let error = Error::new(format_args!("cannot read {}: {cause}", path.display()));
    Err(if path.is_relative() { error.hint("a relative path starts at the working directory") } else { error })
}

fn signed_seconds(text: &str) -> Result<Option<Duration>, Error> {
    match text.trim().parse::<f64>() {
        Ok(seconds) if seconds.is_finite() => Ok(Duration::try_from_secs_f64(seconds.min(LONGEST_SECONDS)).ok()),
        _ => Err(Error::new(format_args!("{} is not a number of seconds", quoted(text)))
            .hint("write it like 30 or 0.5, with no unit")),
    }
}

fn seconds(text: &str) -> Result<Duration, Error> {
    signed_seconds(text)?.ok_or_else(|| Error::new(format_args!("{} is negative", quoted(text))).hint("use 0 or more"))
}

fn period(text: &str) -> Result<Duration, Error> {
    signed_seconds(text)?
        .filter(|period| *period >= Duration::from_millis(1))
        .ok_or_else(|| Error::new(format_args!("{} is too short", quoted(text))).hint("use 0.001 seconds or more"))
}
