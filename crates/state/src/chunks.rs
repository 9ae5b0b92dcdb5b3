//! The content of volumes and images, in pieces that are named by their BLAKE3 digests and stored once.

use rusqlite::params;
use scaler_protocol::{Request, limits::CHUNK_BYTES};
use serde::Deserialize;
use serde_json::json;

use crate::{
    turn::{Answer, Failure, PAGE_BYTES, Result, Turn, fields, invalid},
    verbs,
};

pub(crate) const TABLES: &str = "
    CREATE TABLE chunks (
        id INTEGER PRIMARY KEY, digest TEXT NOT NULL UNIQUE,
        uses INTEGER NOT NULL DEFAULT 0, -- The files that have it.
        expires_at INTEGER -- While it has no uses; null until a sweep has noticed that.
    ) STRICT;
    CREATE INDEX chunks_by_expiry ON chunks (expires_at) WHERE uses = 0;
    CREATE TABLE chunk_data ( -- Apart, so that a new use does not write the data again.
        chunk INTEGER PRIMARY KEY REFERENCES chunks ON DELETE CASCADE, data BLOB NOT NULL
    ) STRICT;";

/// How long an upload waits for its commit, and how long what was replaced waits for those still reading it.
const UPLOAD_MS: i64 = 3 * 3_600_000;
const READER_MS: i64 = 60_000;
/// So that one sweep holds up no request for long.
const SWEPT_CHUNKS: i64 = 64;

#[derive(Deserialize)]
struct Asked {
    #[serde(default)]
    digests: Vec<String>,
}

pub(crate) fn answer(turn: &mut Turn<'_>, verb: &str, request: &Request) -> Result<Answer> {
    let Asked { digests } = fields(request)?;
    match verb {
        "missing" => {
            let mut missing = Vec::new();
            for digest in digests {
                let sql = "UPDATE chunks SET expires_at = ? WHERE digest = ? AND uses = 0";
                if turn.run(sql, params![turn.now + UPLOAD_MS, digest])? == 0 && !has(turn, &digest)? {
                    missing.push(digest);
                }
            }
            Ok(json!({ "digests": missing }).into())
        }
        "put" => request.values.iter().try_for_each(|chunk| put(turn, chunk)).map(|()| json!({}).into()),
        "get" => {
            let (mut chunks, mut bytes) = (Vec::new(), 0);
            for digest in &digests {
                let sql = "SELECT data FROM chunks JOIN chunk_data ON chunk = id WHERE digest = ?";
                let (chunk,): (Vec<u8>,) = turn.one(sql, [digest])?.ok_or_else(superseded)?;
                if blake3::hash(&chunk).to_hex().as_str() != digest {
                    let text =
                        "part of a file is corrupt in the scheduler's state; restore its --state-dir from a backup";
                    return Err(Failure::Refused("storage", text.into()));
                }
                bytes += chunk.len();
                if bytes > 2 * PAGE_BYTES {
                    return Err(invalid("malformed request: it asks for too many chunks at once".into()));
                }
                chunks.push(chunk);
            }
            Ok(Answer::Done(json!({}), chunks))
        }
        _ => Err(verbs::unknown(request)),
    }
}

pub(crate) fn has(turn: &Turn<'_>, digest: &str) -> Result<bool> {
    Ok(turn.number("SELECT 1 FROM chunks WHERE digest = ?", [digest])? == 1)
}

pub(crate) fn superseded() -> Failure {
    let text = "part of a file is no longer in the cluster, since the file has changed; try again";
    Failure::Refused("superseded", text.into())
}

fn put(turn: &Turn<'_>, chunk: &[u8]) -> Result<()> {
    if chunk.len() > CHUNK_BYTES {
        return Err(invalid("malformed request: a chunk is too long".into()));
    }
    let digest = blake3::hash(chunk).to_hex();
    if !has(turn, &digest)? {
        let sql = "INSERT INTO chunks (digest, expires_at) VALUES (?, ?)";
        let id = turn.insert(sql, params![digest.as_str(), turn.now + UPLOAD_MS])?;
        turn.run("INSERT INTO chunk_data VALUES (?, ?)", params![id, chunk])?;
    }
    Ok(())
}

pub(crate) fn sweep(turn: &mut Turn<'_>) -> Result<()> {
    turn.run("UPDATE chunks SET expires_at = ? WHERE uses = 0 AND expires_at IS NULL", [turn.now + READER_MS])?;
    let sql = "DELETE FROM chunks WHERE id IN (SELECT id FROM chunks WHERE uses = 0 AND expires_at <= ? LIMIT ?)";
    turn.run(sql, [turn.now, SWEPT_CHUNKS])?;
    turn.sweep_after("SELECT min(expires_at) FROM chunks WHERE uses = 0", 0)
}
