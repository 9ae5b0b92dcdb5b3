//! Turns a query string into the key of a parametrized class's pool, exactly as Python's `json.dumps` would.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::Value;

const PARAMETER_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, Deserialize)]
pub struct Parameter {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: ParameterType,
    /// As it would stand in a pool's key: JSON, with bytes as base64. Without one, the parameter is required.
    pub default: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ParameterType {
    Str,
    Int,
    Bool,
    Bytes,
    Float,
}

/// The error tells the sender of the request what to mend.
pub(super) fn pool_key(stem: &str, parameters: &[Parameter], query: &str) -> Result<String, String> {
    let mut chosen = BTreeMap::new();
    for Parameter { name, kind, default } in parameters {
        let pairs = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let mut values = pairs.filter(|(key, _)| decode(key) == name.as_bytes()).map(|(_, value)| decode(value));
        let json = match (values.next(), values.next()) {
            (None, _) if default.is_some() => continue,
            (None, _) => return Err(format!("the query lacks the parameter `{name}`; add ?{name}=… to the URL")),
            (Some(_), Some(_)) => return Err(format!("the query gives the parameter `{name}` more than once")),
            (Some(value), None) => {
                kind.json(&value).ok_or_else(|| format!("the parameter `{name}` must be {}", kind.description()))?
            }
        };
        if default.as_ref() != Some(&json) {
            chosen.insert(name.as_str(), json);
        }
    }
    if chosen.is_empty() {
        return Ok(stem.into());
    }
    let members: Vec<_> = chosen.iter().map(|(name, json)| format!("{}:{json}", Value::from(*name))).collect();
    let object = format!("{{{}}}", members.join(","));
    if object.len() > PARAMETER_BYTES {
        return Err(format!("the parameters are longer than {PARAMETER_BYTES} bytes"));
    }
    Ok(format!("{stem}?{object}"))
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(&text.replace('+', " ")).collect()
}

impl ParameterType {
    fn json(self, value: &[u8]) -> Option<String> {
        let text = str::from_utf8(value).ok();
        Some(match self {
            Self::Bytes => Value::from(BASE64_STANDARD.encode(value)).to_string(),
            Self::Str => Value::from(text?).to_string(),
            Self::Int => text?.parse::<i128>().ok()?.to_string(),
            Self::Float => float_as_in_python(text?.parse().ok()?)?,
            Self::Bool => match text?.to_ascii_lowercase().as_str() {
                "true" | "1" => "true".into(),
                "false" | "0" => "false".into(),
                _ => return None,
            },
        })
    }

    fn description(self) -> &'static str {
        match self {
            Self::Str | Self::Bytes => "text in UTF-8",
            Self::Int => "a whole number",
            Self::Bool => "true or false",
            Self::Float => "a finite number",
        }
    }
}

fn float_as_in_python(number: f64) -> Option<String> {
    let scientific = format!("{number:e}");
    // Infinities and NaN have no exponent.
    let (digits, exponent) = scientific.split_once('e')?;
    Some(match exponent.parse::<i32>().ok()? {
        -4..16 if number.fract() == 0.0 => format!("{number}.0"),
        -4..16 => number.to_string(),
        exponent => format!("{digits}e{exponent:+03}"),
    })
}

#[cfg(test)]
mod tests {
    use super::{ParameterType::*, *};

    fn key(kind: ParameterType, default: Option<&str>, query: &str) -> Result<String, String> {
        pool_key("a/F", &[Parameter { name: "x".into(), kind, default: default.map(Into::into) }], query)
    }

    #[test]
    fn values_are_spelt_as_python_spells_them() {
        let cases = [
            (Str, "a+%22%C3%A9%0A%01", r#""a \"é\n\u0001""#),
            (Bytes, "%FF%00a", r#""/wBh""#),
            (Int, "-007", "-7"),
            (Bool, "True", "true"),
            (Float, "3", "3.0"),
            (Float, "0.0001", "0.0001"),
            (Float, "0.000015", "1.5e-05"),
            (Float, "1e15", "1000000000000000.0"),
            (Float, "1e16", "1e+16"),
        ];
        for (kind, given, json) in cases {
            assert_eq!(key(kind, None, &format!("other=1&x={given}")), Ok(format!("a/F?{{\"x\":{json}}}")));
        }
    }

    #[test]
    fn a_default_is_left_out_whether_or_not_it_is_given() {
        assert_eq!(["", "x=10", "x=010"].map(|query| key(Int, Some("10"), query).unwrap()), ["a/F"; 3]);
    }

    #[test]
    fn a_missing_repeated_malformed_or_long_value_is_refused() {
        let long = format!("x={}", "a".repeat(PARAMETER_BYTES));
        let cases =
            [(Int, ""), (Int, "x=1&x=1"), (Int, "x=1.5"), (Float, "x=nan"), (Bool, "x"), (Str, "x=%FF"), (Str, &long)];
        for (kind, query) in cases {
            assert!(key(kind, None, query).is_err(), "{query}");
        }
    }
}
