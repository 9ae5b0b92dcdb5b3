//! What many calls share, stored once: a function, its local modules and its options.

use std::collections::BTreeMap;

use rusqlite::params;
use scaler_protocol::{Capability, Spec, TaskId, app_of};
use serde::{Deserialize, Serialize};

use crate::turn::{Failure, Result, Turn};

pub(crate) const TABLES: &str = "
    CREATE TABLE blobs (hash TEXT NOT NULL UNIQUE, data BLOB NOT NULL) STRICT;
    CREATE TABLE specs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, options TEXT NOT NULL UNIQUE, name TEXT NOT NULL, app TEXT NOT NULL,
        lane INTEGER NOT NULL, function TEXT NOT NULL, modules TEXT NOT NULL
    ) STRICT;
    CREATE INDEX specs_by_app ON specs (app);";

/// Stored as JSON. `function` and `modules` are the BLAKE3 hashes of blobs, in hexadecimal.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Options {
    pub function: String,
    pub modules: String,
    name: String,
    runtime: String,
    priority: i32,
    depth: u16,
    origin: u64,
    retries: u32,
    crash_retries: u32,
    timeout_ms: u64,
    capabilities: BTreeMap<String, i64>,
    pool: String,
    backoff: (u32, f32, u32),
}

impl Options {
    /// Without its function and its client.
    pub fn to_spec(&self) -> Spec {
        let capabilities =
            self.capabilities.iter().map(|(name, amount)| Capability { name: name.clone(), amount: *amount });
        Spec {
            name: self.name.clone(),
            hash: blake3::hash(format!("{}{}", self.function, self.modules).as_bytes()).as_bytes().into(),
            runtime: self.runtime.clone(),
            priority: self.priority,
            depth: self.depth,
            origin: TaskId(self.origin),
            retries: self.retries,
            crash_retries: self.crash_retries,
            timeout_ms: self.timeout_ms,
            capabilities: capabilities.collect(),
            pool: self.pool.clone(),
            retry_delay_ms: self.backoff.0,
            retry_backoff: self.backoff.1,
            retry_delay_max_ms: self.backoff.2,
            stream_output: true,
            ..Spec::default()
        }
    }

    /// Equal for calls that any one worker could run alike, so that none holds up another that could run.
    fn lane(&self) -> i64 {
        let key = format!("{:?}", (self.priority, self.depth, &self.capabilities, &self.pool));
        i64::from_le_bytes(*blake3::hash(key.as_bytes()).as_bytes().first_chunk().unwrap_or(&[0; 8]))
    }

    /// The spec's id and its lane. Unless its blobs are stored or given, the client is told to send them.
    pub fn store(&self, turn: &Turn<'_>, given: &[Vec<u8>]) -> Result<(i64, i64)> {
        let options = serde_json::to_string(self)?;
        if let Some(found) = turn.one("SELECT id, lane FROM specs WHERE options = ?", [&options])? {
            return Ok(found);
        }
        given.iter().try_for_each(|data| store_blob(turn, data).map(drop))?;
        for hash in [&self.function, &self.modules] {
            if turn.number("SELECT 1 FROM blobs WHERE hash = ?", [hash])? == 0 {
                return Err(Failure::Refused("unknown_code", "the scheduler lacks the function's code".into()));
            }
        }
        let sql = "INSERT INTO specs (options, name, app, lane, function, modules) VALUES (?, ?, ?, ?, ?, ?)";
        let id = turn
            .insert(sql, params![options, self.name, app_of(&self.pool), self.lane(), self.function, self.modules])?;
        Ok((id, self.lane()))
    }
}

/// Returns its hash. It lasts only as long as a spec or an app's function names it.
pub(crate) fn store_blob(turn: &Turn<'_>, data: &[u8]) -> Result<String> {
    let hash = blake3::hash(data).to_hex().to_string();
    turn.run("INSERT OR IGNORE INTO blobs VALUES (?, ?)", params![hash, data])?;
    Ok(hash)
}

pub(crate) fn blob(connection: &rusqlite::Connection, hash: &str) -> rusqlite::Result<Vec<u8>> {
    connection.prepare_cached("SELECT data FROM blobs WHERE hash = ?")?.query_row([hash], |row| row.get(0))
}

/// Drops the code that nothing needs. It reads every spec, so it is for rare moments.
pub(crate) fn collect(turn: &Turn<'_>) -> Result<()> {
    turn.run(
        "DELETE FROM specs WHERE NOT EXISTS (SELECT 1 FROM calls WHERE spec = specs.id)
         AND id NOT IN (SELECT spec FROM functions WHERE spec IS NOT NULL)",
        [],
    )?;
    turn.run(
        "DELETE FROM blobs WHERE hash NOT IN (
            SELECT function FROM specs UNION ALL SELECT modules FROM specs
            UNION ALL SELECT value FROM functions, json_each(functions.blobs))",
        [],
    )?;
    Ok(())
}
