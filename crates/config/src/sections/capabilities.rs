//! Reads lists of capabilities and of counted resources, such as `linux,gpu=2`.

use scaler_protocol::Capability;

use crate::{
    Error,
    error::quoted,
    options::syntax::{self, Shape, Syntax},
};

/// The amount of a capability that is only present.
const PRESENT: i64 = -1;

pub(super) const CAPABILITIES: Syntax<Vec<Capability>> = Syntax::new("PAIRS", Shape::Pairs, |text| {
    pairs(text, |amount| amount.map_or(Ok(PRESENT), |amount| quantity(amount, PRESENT)))
});

pub(super) const RESOURCES: Syntax<Vec<Capability>> = Syntax::new("PAIRS", Shape::Pairs, |text| {
    pairs(text, |amount| {
        quantity(amount.ok_or_else(|| Error::new("it has no amount").hint("write it like `gpu=2,memory=8GiB`"))?, 0)
    })
});

fn pairs(text: &str, amount_of: fn(Option<&str>) -> Result<i64, Error>) -> Result<Vec<Capability>, Error> {
    let mut capabilities = Vec::<Capability>::new();
    for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
        let (name, amount) = pair.split_once('=').map_or((pair, None), |(name, amount)| (name, Some(amount.trim())));
        let in_pair = |error: Error| error.at(quoted(pair));
        let name = syntax::name(name).map_err(in_pair)?;
        if capabilities.iter().any(|earlier| earlier.name == name) {
            return Err(Error::new(format_args!("{} is listed twice", quoted(&name))).hint("remove one"));
        }
        capabilities.push(Capability { name, amount: amount_of(amount).map_err(in_pair)? });
    }
    Ok(capabilities)
}

/// A whole number, or a size with its unit.
fn quantity(text: &str, least: i64) -> Result<i64, Error> {
    let is_size = text.starts_with(|first: char| first.is_ascii_digit()) && text.ends_with(char::is_alphabetic);
    let digits = if is_size { syntax::size(text)?.to_string() } else { text.into() };
    syntax::integer(&digits, least, i64::MAX)
}
