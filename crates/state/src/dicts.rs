//! Dicts. An entry travels as three values: its key's canonical form, the key itself, and the value.

use rusqlite::params;
use scaler_protocol::Request;
use serde::Deserialize;
use serde_json::json;

use crate::{
    objects::Name,
    turn::{Answer, Result, Turn, fields, milliseconds},
    verbs,
};

pub(crate) const TABLES: &str = "
    CREATE TABLE entries (
        id INTEGER PRIMARY KEY, dict INTEGER NOT NULL REFERENCES objects ON DELETE CASCADE,
        canonical BLOB NOT NULL, used_at INTEGER NOT NULL, key BLOB NOT NULL,
        UNIQUE (dict, canonical)
    ) STRICT;
    CREATE INDEX entries_in_order ON entries (dict);
    CREATE INDEX entries_by_use ON entries (used_at);
    CREATE TRIGGER entry_added AFTER INSERT ON entries
        BEGIN UPDATE objects SET count = count + 1 WHERE id = new.dict; END;
    CREATE TRIGGER entry_removed AFTER DELETE ON entries
        BEGIN UPDATE objects SET count = count - 1 WHERE id = old.dict; END;
    CREATE TABLE entry_values ( -- Apart, so that a read does not write the value again.
        entry INTEGER PRIMARY KEY REFERENCES entries ON DELETE CASCADE, value BLOB NOT NULL
    ) STRICT;";

/// A read is noted only if the last use was this fraction of the retention ago, and entries are kept that much longer.
const LAXITY: i64 = 100;

#[derive(Deserialize)]
struct Asked {
    object: Name,
    #[serde(default)]
    skip_if_exists: bool,
    /// For a page: the entry that the last ended with, and whether values are wanted.
    #[serde(default)]
    after: i64,
    #[serde(default)]
    with_values: bool,
}

fn lifetime(turn: &Turn<'_>) -> i64 {
    let retention = milliseconds(turn.settings.dict_retention);
    retention + retention / LAXITY
}

pub(crate) fn answer(turn: &mut Turn<'_>, verb: &str, request: &Request) -> Result<Answer> {
    let asked: Asked = fields(request)?;
    let dict = asked.object.find(turn, "dict")?;
    let find = |turn: &Turn<'_>, canonical: &Vec<u8>| {
        turn.one::<(i64, i64)>(
            "SELECT id, used_at FROM entries WHERE dict = ? AND canonical = ?",
            params![dict, canonical],
        )
    };
    match (verb, &request.values[..]) {
        ("put", values) => {
            let mut written = 0;
            for [canonical, key, value] in values.as_chunks().0 {
                let id = match find(turn, canonical)? {
                    Some(_) if asked.skip_if_exists => continue,
                    Some((id, _)) => touch(turn, id).map(|_| id)?,
                    None => {
                        let sql = "INSERT INTO entries (dict, canonical, used_at, key) VALUES (?, ?, ?, ?)";
                        turn.insert(sql, params![dict, canonical, turn.now, key])?
                    }
                };
                turn.run("INSERT OR REPLACE INTO entry_values VALUES (?, ?)", params![id, value])?;
                written += 1;
            }
            turn.deadline(lifetime(turn));
            Ok(json!({ "written": written }).into())
        }
        ("get" | "pop" | "contains", [canonical]) => {
            let Some((id, used_at)) = find(turn, canonical)? else { return Ok(json!({ "found": false }).into()) };
            let sql = "SELECT value FROM entry_values WHERE entry = ? AND ?";
            let value = turn.one(sql, params![id, verb != "contains"])?.map(|(value,)| value);
            if verb == "pop" {
                turn.run("DELETE FROM entries WHERE id = ?", [id])?;
            } else if turn.may_touch && turn.now - used_at > milliseconds(turn.settings.dict_retention) / LAXITY {
                touch(turn, id)?;
            }
            Ok(Answer::Done(json!({ "found": true }), Vec::from_iter(value)))
        }
        ("page", _) => {
            let sql = "SELECT id, key, iif(?, (SELECT value FROM entry_values WHERE entry = id), x'') FROM entries
                       WHERE dict = ? AND id > ? ORDER BY id";
            let weight = |(_, key, value): &(i64, Vec<u8>, Vec<u8>)| 1024 + key.len() + value.len();
            let entries = turn.page(sql, params![asked.with_values, dict, asked.after], weight)?;
            let last = entries.last().map(|(id, ..)| *id);
            Ok(Answer::Done(json!({ "last": last }), entries.into_iter().flat_map(|(_, k, v)| [k, v]).collect()))
        }
        ("len", _) => Ok(json!({ "length": turn.number("SELECT count FROM objects WHERE id = ?", [dict])? }).into()),
        ("clear", _) => turn.run("DELETE FROM entries WHERE dict = ?", [dict]).map(|_| json!({}).into()),
        _ => Err(verbs::unknown(request)),
    }
}

fn touch(turn: &Turn<'_>, entry: i64) -> Result<usize> {
    turn.run("UPDATE entries SET used_at = ? WHERE id = ?", [turn.now, entry])
}

pub(crate) fn sweep(turn: &mut Turn<'_>) -> Result<()> {
    turn.run("DELETE FROM entries WHERE used_at <= ?", [turn.now - lifetime(turn)])?;
    turn.sweep_after("SELECT min(used_at) FROM entries", lifetime(turn))
}
