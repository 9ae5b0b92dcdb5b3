//! Secrets. Their variables travel as a value, never among a request's fields, so that no error can quote them.

use rusqlite::params;
use scaler_protocol::Request;
use serde::Deserialize;
use serde_json::json;

use crate::{
    objects::Name,
    turn::{Answer, Result, Turn, fields},
    verbs,
};

pub(crate) const TABLES: &str = "
    CREATE TABLE secrets (
        secret INTEGER PRIMARY KEY REFERENCES objects ON DELETE CASCADE,
        keys TEXT NOT NULL, variables BLOB NOT NULL -- JSON.
    ) STRICT;";

#[derive(Deserialize)]
struct Asked {
    object: Name,
    #[serde(default)]
    keys: Vec<String>,
    #[serde(default)]
    replace: bool,
}

pub(crate) fn answer(turn: &mut Turn<'_>, verb: &str, request: &Request) -> Result<Answer> {
    let Asked { object, keys, replace } = fields(request)?;
    let secret = object.find(turn, "secret")?;
    match (verb, &request.values[..]) {
        ("set", [variables]) => {
            let sql =
                "INSERT INTO secrets VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET keys = ?2, variables = ?3 WHERE ?4";
            let written = turn.run(sql, params![secret, json!(keys).to_string(), variables, replace])?;
            Ok(json!({ "written": written == 1 }).into())
        }
        ("keys" | "get", []) => {
            let found =
                turn.one::<(String, Vec<u8>)>("SELECT keys, variables FROM secrets WHERE secret = ?", [secret])?;
            let (keys, variables) = found.unwrap_or_else(|| ("[]".into(), b"{}".into()));
            let keys: Vec<String> = serde_json::from_str(&keys)?;
            Ok(Answer::Done(json!({ "keys": keys }), Vec::from_iter((verb == "get").then_some(variables))))
        }
        _ => Err(verbs::unknown(request)),
    }
}
