//! Volumes, and the local files of images, which are volumes that are named by their content.
//!
//! Each entry's parent is a directory, and each link's steps up come first and stay within the volume. So no path, and
//! no chain of links, leads out of one.

use rusqlite::params;
use rustc_hash::FxHashSet;
use scaler_protocol::{Request, limits::CHUNK_BYTES, printable};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    chunks,
    objects::Name,
    turn::{Answer, Failure, Result, Turn, fields, invalid, not_found, past_limit},
    verbs,
};

pub(crate) const TABLES: &str = "
    CREATE TABLE volumes (
        volume INTEGER PRIMARY KEY REFERENCES objects ON DELETE CASCADE,
        version INTEGER NOT NULL, entries INTEGER NOT NULL DEFAULT 0, bytes INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE TABLE files (
        volume INTEGER NOT NULL REFERENCES objects ON DELETE CASCADE, path TEXT NOT NULL,
        kind TEXT NOT NULL, size INTEGER NOT NULL, mtime_ns INTEGER NOT NULL, target TEXT NOT NULL,
        chunks TEXT NOT NULL, -- JSON: their digests.
        UNIQUE (volume, path)
    ) STRICT;
    CREATE TRIGGER file_added AFTER INSERT ON files BEGIN
        UPDATE chunks SET uses = uses + 1, expires_at = NULL WHERE digest IN (SELECT value FROM json_each(new.chunks));
        UPDATE volumes SET entries = entries + 1, bytes = bytes + new.size WHERE volume = new.volume;
    END;
    CREATE TRIGGER file_removed AFTER DELETE ON files BEGIN
        UPDATE chunks SET uses = uses - 1 WHERE digest IN (SELECT value FROM json_each(old.chunks));
        UPDATE volumes SET entries = entries - 1, bytes = bytes - old.size WHERE volume = old.volume;
    END;
    CREATE TABLE image_holders ( -- The blob of an environment, which keeps an image's files for as long as it lasts.
        volume INTEGER NOT NULL REFERENCES objects ON DELETE CASCADE, blob TEXT NOT NULL, held_at INTEGER NOT NULL,
        PRIMARY KEY (volume, blob)
    ) STRICT;";

const ENTRIES: i64 = 100_000;
const BYTES: i64 = 1 << 40;
const PATH_BYTES: usize = 1024;
/// How long an image's files wait for the app that names them.
const UNHELD_MS: i64 = 3_600_000;
/// Selects what is under the path `?2`. `0` is the character after the slash.
const UNDER: &str = "volume = ?1 AND path > ?2 || '/' AND path < ?2 || '0'";

/// Its path, kind, size, time, target and chunks.
#[derive(Deserialize, Serialize)]
struct Entry(String, String, i64, i64, String, Vec<String>);

/// What a commit may replace.
#[derive(Clone, Copy, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Replace {
    Nothing,
    Files,
    #[default]
    Anything,
}

#[derive(Deserialize)]
struct Asked {
    object: Name,
    /// What the asker takes the volume to be, so that one which has been made again is not mistaken for it.
    identity: Option<String>,
    /// For a listing: a version that the asker has.
    known: Option<i64>,
    #[serde(default)]
    path: String,
    #[serde(default)]
    recursive: bool,
    #[serde(default)]
    written: Vec<Entry>,
    #[serde(default)]
    removed: Vec<String>,
    #[serde(default)]
    replace: Replace,
    #[serde(default)]
    blob: String,
}

pub(crate) fn answer(turn: &mut Turn<'_>, verb: &str, request: &Request) -> Result<Answer> {
    let asked: Asked = fields(request)?;
    let volume = asked.object.find(turn, if asked.object.kind == "image" { "image" } else { "volume" })?;
    let identity = format!("{:x}-{volume}", turn.store.0);
    if asked.identity.as_ref().is_some_and(|known| *known != identity) {
        return Err(not_found(format!(
            "the volume '{}' has been deleted since it was mounted",
            printable(&asked.object.name)
        )));
    }
    let version = turn.number("SELECT version FROM volumes WHERE volume = ?", [volume])?;
    match verb {
        "version" => Ok(json!({ "identity": identity, "version": version }).into()),
        "list" => {
            let entries = (asked.known != Some(version)).then(|| list(turn, volume, &asked)).transpose()?;
            Ok(json!({ "identity": identity, "version": version, "entries": entries }).into())
        }
        "commit" => commit(turn, volume, asked).map(|()| json!({}).into()),
        "remove" => remove(turn, volume, &asked).map(|()| json!({}).into()),
        "keep" => {
            turn.run("INSERT OR REPLACE INTO image_holders VALUES (?, ?, ?)", params![volume, asked.blob, turn.now])?;
            if version == 0 && !asked.written.is_empty() {
                commit(turn, volume, asked)?;
            }
            Ok(json!({}).into())
        }
        _ => Err(verbs::unknown(request)),
    }
}

fn kind_of(turn: &Turn<'_>, volume: i64, path: &str) -> Result<Option<String>> {
    let found = turn.one("SELECT kind FROM files WHERE volume = ? AND path = ?", params![volume, path])?;
    Ok(found.map(|(kind,)| kind).or_else(|| path.is_empty().then(|| "directory".into())))
}

fn no_such_path(Asked { object, path, .. }: &Asked) -> Failure {
    Failure::Refused("no_file", format!("the volume '{}' has no '/{}'", printable(&object.name), printable(path)))
}

/// The path's own entry, and then what is in it.
fn list(turn: &Turn<'_>, volume: i64, asked: &Asked) -> Result<Vec<Entry>> {
    kind_of(turn, volume, &asked.path)?.ok_or_else(|| no_such_path(asked))?;
    let sql = "SELECT path, kind, size, mtime_ns, target, chunks FROM files WHERE volume = ?1 AND path >= ?2 AND path < ?3
               AND (path = ?2 OR substr(path, 1, length(?4)) = ?4 AND (?5 OR instr(substr(path, length(?4) + 1), '/') = 0))
               ORDER BY path";
    let path = &asked.path;
    // Every blob sorts after every text.
    let rows: Vec<(_, _, _, _, _, String)> = match path.is_empty() {
        true => turn.all(sql, params![volume, path, [0u8], "", asked.recursive])?,
        false => turn.all(sql, params![volume, path, format!("{path}0"), format!("{path}/"), asked.recursive])?,
    };
    rows.into_iter().map(|(a, b, c, d, e, chunks)| Ok(Entry(a, b, c, d, e, serde_json::from_str(&chunks)?))).collect()
}

fn remove(turn: &Turn<'_>, volume: i64, asked: &Asked) -> Result<()> {
    let path = &asked.path;
    if kind_of(turn, volume, path)?.ok_or_else(|| no_such_path(asked))? == "directory" && !asked.recursive {
        return Err(invalid(format!("'/{}' is a directory; remove it with recursive=True, or -r", printable(path))));
    }
    advance(turn, volume)?;
    if path.is_empty() {
        turn.run("DELETE FROM files WHERE volume = ?", [volume]).map(drop)
    } else {
        erase(turn, volume, path)
    }
}

fn erase(turn: &Turn<'_>, volume: i64, path: &str) -> Result<()> {
    turn.run("DELETE FROM files WHERE volume = ? AND path = ?", params![volume, path])?;
    turn.run(&format!("DELETE FROM files WHERE {UNDER}"), params![volume, path]).map(drop)
}

/// A version follows the clock, so that none comes again after a backup is restored: machines cache by it.
fn advance(turn: &Turn<'_>, volume: i64) -> Result<usize> {
    let sql = "INSERT INTO volumes (volume, version) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET version = max(version + 1, ?2)";
    turn.run(sql, [volume, turn.now])
}

fn commit(turn: &Turn<'_>, volume: i64, Asked { object, mut written, mut removed, replace, .. }: Asked) -> Result<()> {
    written.iter().try_for_each(|entry| check(turn, entry))?;
    advance(turn, volume)?;
    removed.sort_unstable();
    // A directory stays if another writer has put something in it.
    let sql =
        format!("DELETE FROM files WHERE volume = ?1 AND path = ?2 AND NOT EXISTS (SELECT 1 FROM files WHERE {UNDER})");
    removed.iter().rev().try_for_each(|path| turn.run(&sql, params![volume, path]).map(drop))?;

    written.sort_unstable_by(|one, other| one.0.cmp(&other.0));
    let mut directories = FxHashSet::default();
    for entry in &written {
        let Entry(path, _, _, mtime_ns, ..) = entry;
        for parent in path.match_indices('/').map(|(end, _)| &path[..end]).filter(|parent| directories.insert(*parent))
        {
            write(
                turn,
                volume,
                &Entry(parent.into(), "directory".into(), 0, *mtime_ns, String::new(), Vec::new()),
                replace,
            )?;
        }
        write(turn, volume, entry, replace)?;
    }
    let sql = "SELECT entries > ? OR bytes > ? FROM volumes WHERE volume = ?";
    if turn.number(sql, [ENTRIES, BYTES, volume])? == 1 {
        let name = printable(&object.name);
        return Err(past_limit(format!(
            "'{name}' would pass {ENTRIES} files and directories, or 1 TiB; use another volume"
        )));
    }
    Ok(())
}

fn write(turn: &Turn<'_>, volume: i64, entry: &Entry, replace: Replace) -> Result<()> {
    let Entry(path, kind, size, mtime_ns, target, chunks) = entry;
    if let Some(old) = kind_of(turn, volume, path)? {
        let exists = |text| Err(Failure::Refused("file_exists", format!("'/{}' {text}", printable(path))));
        match (old == "directory", kind == "directory", replace) {
            (true, true, _) => return Ok(()),
            (_, _, Replace::Anything) | (false, false, Replace::Files) => erase(turn, volume, path)?,
            (false, false, Replace::Nothing) => {
                return exists("exists already; replace it with force=True, or --force");
            }
            (true, false, _) => return exists("is a directory; give the file a name in it"),
            (false, true, _) => return exists("is not a directory; remove it first"),
        }
    }
    let sql = "INSERT INTO files VALUES (?, ?, ?, ?, ?, ?, ?)";
    turn.run(sql, params![volume, path, kind, size, mtime_ns, target, json!(chunks).to_string()]).map(drop)
}

fn check(turn: &Turn<'_>, Entry(path, kind, size, _, target, digests): &Entry) -> Result<()> {
    let is_sound = match kind.as_str() {
        "file" | "program" => (0..=BYTES).contains(size) && (*size as usize).div_ceil(CHUNK_BYTES) == digests.len(),
        "directory" => *size == 0 && digests.is_empty(),
        "link" => *size == 0 && digests.is_empty() && is_contained(path, target),
        _ => false,
    };
    if !is_sound || !is_plain(path) {
        return Err(invalid(format!(
            "'{}' cannot be in a volume: it could lead outside, or is malformed",
            printable(path)
        )));
    }
    digests.iter().try_for_each(|digest| if chunks::has(turn, digest)? { Ok(()) } else { Err(chunks::superseded()) })
}

fn is_plain(path: &str) -> bool {
    let is_name = |part: &str| !matches!(part, "" | "." | "..") && part.len() <= 255 && !part.contains('\0');
    path.len() <= PATH_BYTES && path.split('/').all(is_name)
}

fn is_contained(path: &str, target: &str) -> bool {
    let ups = target.split('/').take_while(|part| *part == "..").count();
    target == "." || ups <= path.matches('/').count() && target.get(3 * ups..).is_none_or(is_plain)
}

/// Drops the files of the images that no function has.
pub(crate) fn collect(turn: &Turn<'_>) -> Result<()> {
    let sql = "DELETE FROM image_holders WHERE held_at < ? AND blob NOT IN (SELECT hash FROM blobs)";
    turn.run(sql, [turn.now - UNHELD_MS])?;
    turn.run("DELETE FROM objects WHERE kind = 'image' AND id NOT IN (SELECT volume FROM image_holders)", []).map(drop)
}

#[cfg(test)]
mod tests;
