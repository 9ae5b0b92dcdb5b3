//! Named objects of every kind: finding, creating, listing and deleting them. Their contents go with them.

use rusqlite::params;
use scaler_protocol::{ClientId, Request, printable};
use serde::Deserialize;
use serde_json::json;

use crate::{
    queues,
    turn::{Answer, Failure, Result, Turn, fields, invalid, not_found},
    verbs,
};

pub(crate) const TABLES: &str = "
    CREATE TABLE objects (
        id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, environment TEXT NOT NULL, name TEXT NOT NULL,
        owner INTEGER NOT NULL, -- The client of an ephemeral one, or 0.
        created_at INTEGER NOT NULL,
        count INTEGER NOT NULL DEFAULT 0, -- A queue's partitions, or a dict's entries.
        UNIQUE (kind, environment, name)
    ) STRICT;
    CREATE INDEX objects_by_owner ON objects (owner) WHERE owner != 0;";

const NAME_BYTES: usize = 256;

/// How a request names its object.
#[derive(Deserialize)]
pub(crate) struct Name {
    pub kind: String,
    pub environment: String,
    pub name: String,
    /// Create it if it is missing.
    #[serde(default)]
    pub create: bool,
}

impl Name {
    fn look_up(&self, turn: &Turn<'_>) -> Result<Option<i64>> {
        let sql = "SELECT id FROM objects WHERE kind = ? AND environment = ? AND name = ?";
        Ok(turn.one(sql, [&self.kind, &self.environment, &self.name])?.map(|(id,)| id))
    }

    fn insert(&self, turn: &Turn<'_>, owner: ClientId) -> Result<i64> {
        if [&self.kind, &self.environment, &self.name].iter().any(|text| text.is_empty() || text.len() > NAME_BYTES) {
            return Err(invalid(format!("a name must have from 1 to {NAME_BYTES} bytes")));
        }
        let sql = "INSERT INTO objects (kind, environment, name, owner, created_at) VALUES (?, ?, ?, ?, ?)";
        turn.insert(sql, params![self.kind, self.environment, self.name, owner.0 as i64, turn.now])
    }

    /// The id of the object, which must be of this kind.
    pub fn find(&self, turn: &Turn<'_>, kind: &str) -> Result<i64> {
        match self.look_up(turn)?.filter(|_| self.kind == kind) {
            Some(id) => Ok(id),
            None if self.create => self.insert(turn, ClientId(0)),
            None if self.name.starts_with('~') => {
                Err(not_found(format!("this ephemeral {kind} has gone with its owner")))
            }
            None => Err(not_found(format!(
                "there is no {kind} named '{}'; check the name, or create it, as with create_if_missing=True",
                printable(&self.name)
            ))),
        }
    }
}

#[derive(Deserialize)]
struct Asked {
    object: Name,
    #[serde(default)]
    ephemeral: bool,
    /// It is no error if there is nothing to do.
    #[serde(default)]
    lenient: bool,
}

#[derive(Deserialize)]
struct Listing {
    kind: String,
    environment: String,
    most: Option<i64>,
    before: Option<i64>,
}

pub(crate) fn answer(turn: &mut Turn<'_>, verb: &str, request: &Request) -> Result<Answer> {
    if verb == "list" {
        let Listing { kind, environment, most, before } = fields(request)?;
        let sql = "SELECT name, created_at FROM objects WHERE kind = ? AND environment = ? AND owner = 0
                   AND created_at < ? ORDER BY id DESC LIMIT ?";
        let found: Vec<(String, i64)> =
            turn.all(sql, params![kind, environment, before.unwrap_or(i64::MAX), most.unwrap_or(-1)])?;
        return Ok(json!({ "objects": found }).into());
    }
    let Asked { object, ephemeral, lenient } = fields(request)?;
    match (verb, object.look_up(turn)?) {
        ("create", None) => drop(object.insert(turn, if ephemeral { turn.client } else { ClientId(0) })?),
        ("create", Some(_)) | ("delete", None) if lenient => {}
        ("create", Some(_)) => {
            let text = format!("a {} named '{}' exists already", object.kind, printable(&object.name));
            return Err(Failure::Refused("exists", text));
        }
        ("delete", _) => delete(turn, Name { create: false, ..object }.find_own(turn)?)?,
        ("info", _) => {
            let created_at = turn.number("SELECT created_at FROM objects WHERE id = ?", [object.find_own(turn)?])?;
            return Ok(json!({ "created_at": created_at }).into());
        }
        _ => return Err(verbs::unknown(request)),
    }
    Ok(json!({}).into())
}

impl Name {
    fn find_own(&self, turn: &Turn<'_>) -> Result<i64> {
        self.find(turn, &self.kind)
    }
}

fn delete(turn: &mut Turn<'_>, id: i64) -> Result<()> {
    turn.run("DELETE FROM objects WHERE id = ?", [id])?;
    queues::signal_all(turn, id);
    Ok(())
}

pub(crate) fn release(turn: &mut Turn<'_>, owner: ClientId) -> Result<()> {
    let owned = turn.all("SELECT id FROM objects WHERE owner = ? AND owner != 0", [owner.0 as i64])?;
    owned.into_iter().try_for_each(|(id,)| delete(turn, id))
}
