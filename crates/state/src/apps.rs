//! Apps: their functions' code and blueprints, their lifetimes, and what their containers print.

use std::collections::BTreeMap;

use rusqlite::params;
use scaler_protocol::{Blueprint, ClientId, Request, Sizing, app_of, printable, stem_of};
use scaler_schedule::Schedule;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use crate::{
    code::{self, Options},
    turn::{Answer, Effect, Result, Turn, fields, invalid, not_found, past_limit},
    verbs,
    waiting::{Kind, Topic},
};

pub(crate) const TABLES: &str = "
    CREATE TABLE apps (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL, -- deployed, running, detached or stopped.
        owner INTEGER NOT NULL, -- The client that runs it, or 0.
        version INTEGER NOT NULL, changed_at INTEGER NOT NULL, log_bytes INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE TABLE functions (
        app INTEGER NOT NULL REFERENCES apps ON DELETE CASCADE, stem TEXT NOT NULL UNIQUE,
        deployed TEXT NOT NULL, interface TEXT NOT NULL, blobs TEXT NOT NULL, -- JSON.
        schedule TEXT, spec INTEGER, due_at INTEGER, last_call INTEGER
    ) STRICT;
    CREATE INDEX functions_by_app ON functions (app);
    CREATE INDEX functions_by_due ON functions (due_at) WHERE due_at IS NOT NULL;
    CREATE TABLE app_logs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, app INTEGER NOT NULL REFERENCES apps ON DELETE CASCADE,
        time INTEGER NOT NULL, source TEXT NOT NULL, stderr INTEGER NOT NULL, text BLOB NOT NULL
    ) STRICT;
    CREATE INDEX app_logs_by_app ON app_logs (app);";

const LOG_BYTES: i64 = 16 << 20;
const LOG_ROW_BYTES: i64 = 100;
const STOPPED_APPS_KEPT: i64 = 100;
const RESIZED_POOLS: usize = 10_000;
/// How often a detached app whose client has gone is looked at, to see whether its calls have ended.
const DETACHED_CHECK_MS: i64 = 500;

/// What the scheduler needs of a function.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Deployed {
    pub blueprint: Blueprint,
    /// Its web endpoints, for the ingress to read.
    pub routes: Json,
}

#[derive(Deserialize)]
struct Function {
    #[serde(flatten)]
    deployed: Deployed,
    /// For clients that look it up.
    interface: Json,
    /// What its containers are given, as indexes into the request's values.
    blobs: Vec<usize>,
    /// With the options of its calls.
    schedule: Option<(Schedule, Options)>,
}

#[derive(Deserialize)]
struct Deploy {
    name: String,
    state: String,
    functions: Vec<Function>,
}

#[derive(Deserialize)]
struct Asked {
    /// An app's name, or a pool's key.
    name: String,
    #[serde(default)]
    with_code: bool,
    #[serde(default)]
    sizing: BTreeMap<String, Json>,
    /// For logs: the last row that the reader has, and whether to wait for another.
    #[serde(default)]
    after: i64,
    #[serde(default)]
    wait: bool,
}

pub(crate) fn answer(turn: &mut Turn<'_>, verb: &str, request: &Request) -> Result<Answer> {
    match verb {
        "deploy" => return deploy(turn, fields(request)?, &request.values),
        "list" => {
            let sql = "SELECT name, state, version, changed_at, (SELECT count(*) FROM functions WHERE app = id)
                       FROM apps ORDER BY id";
            return Ok(json!({ "apps": turn.all::<(String, String, i64, i64, i64)>(sql, [])? }).into());
        }
        _ => {}
    }
    let asked: Asked = fields(request)?;
    let name = app_of(&asked.name);
    let Some((app, state)) = turn.one::<(i64, String)>("SELECT id, state FROM apps WHERE name = ?", [name])? else {
        return Err(not_found(format!(
            "there is no app named '{}'; `scaler app list` shows those there are",
            printable(name)
        )));
    };
    match verb {
        "stop" => {
            let sql = "SELECT count(*) FROM specs JOIN calls ON spec = specs.id WHERE app = ? AND state = 0";
            let pending = turn.number(sql, [name])?;
            stop(turn, app, name).map(|()| json!({ "pending": pending }).into())
        }
        "let_go" => let_go(turn, app).map(|()| json!({}).into()),
        "function" | "resize" => {
            let sql = "SELECT deployed, interface, blobs FROM functions WHERE stem = ?";
            let Some((deployed, interface, blobs)) =
                turn.one::<(String, String, String)>(sql, [stem_of(&asked.name)])?
            else {
                let (name, function) =
                    (printable(name), printable(stem_of(&asked.name).rsplit('/').next().unwrap_or_default()));
                return Err(not_found(match &*state {
                    "stopped" => format!("the app '{name}' has stopped; deploy it again"),
                    _ => format!("the app '{name}' has no function or class named '{function}'"),
                }));
            };
            if verb == "resize" {
                return resize(turn, &asked, serde_json::from_str(&deployed)?);
            }
            let hashes: Vec<String> = if asked.with_code { serde_json::from_str(&blobs)? } else { Vec::new() };
            let blobs = hashes.iter().map(|hash| code::blob(turn.connection, hash)).collect::<rusqlite::Result<_>>()?;
            Ok(Answer::Done(serde_json::from_str(&interface)?, blobs))
        }
        "print" => print(turn, app, &asked.name, &request.values).map(|()| json!({}).into()),
        "logs" => {
            let sql = "SELECT id, time, source, stderr, text FROM app_logs WHERE app = ? AND id > ? ORDER BY id";
            let rows =
                turn.page(sql, [app, asked.after], |row: &(i64, i64, String, bool, Vec<u8>)| 256 + row.4.len())?;
            if rows.is_empty() && asked.wait && state != "stopped" {
                return Ok(Answer::Wait(Topic(Kind::Logs, app, None)));
            }
            let (heads, texts): (Vec<_>, _) = rows.into_iter().map(|(a, b, c, d, text)| ((a, b, c, d), text)).unzip();
            Ok(Answer::Done(json!({ "rows": heads }), texts))
        }
        _ => Err(verbs::unknown(request)),
    }
}

fn deploy(turn: &mut Turn<'_>, Deploy { name, state, functions }: Deploy, values: &[Vec<u8>]) -> Result<Answer> {
    let owner = if state == "deployed" { 0 } else { turn.client.0 as i64 };
    let sql = "INSERT INTO apps (name, state, owner, version, changed_at) VALUES (?1, ?2, ?3, 1, ?4) ON CONFLICT DO
               UPDATE SET state = ?2, owner = ?3, version = version + 1, changed_at = ?4 RETURNING id, version";
    let (app, version): (i64, u64) = turn.all(sql, params![name, state, owner, turn.now])?.pop().unwrap_or_default();
    let unfinished =
        turn.all::<(String, Option<i64>)>("DELETE FROM functions WHERE app = ? RETURNING stem, last_call", [app])?;
    let hashes = values.iter().map(|data| code::store_blob(turn, data)).collect::<Result<Vec<_>>>()?;
    for Function { mut deployed, interface, blobs, schedule } in functions {
        deployed.blueprint.version = version;
        let stem = &deployed.blueprint.stem;
        let blobs: Option<Vec<_>> = blobs.into_iter().map(|index| hashes.get(index)).collect();
        let blobs = blobs.filter(|_| app_of(stem) == name).ok_or_else(|| invalid("malformed request".into()))?;
        let (mut pattern, mut spec, mut due_at) = (None, None, None);
        if let Some((schedule, options)) = schedule.filter(|_| owner == 0) {
            let due = schedule.next(turn.now, turn.now).map_err(invalid)?;
            (pattern, spec) = (Some(serde_json::to_string(&schedule)?), Some(options.store(turn, &[])?.0));
            due_at = Some(turn.deadline(due - turn.now));
        }
        let last_call = unfinished.iter().find(|(known, _)| known == stem).and_then(|(_, call)| *call);
        let [deployed, interface, blobs] = [json!(deployed), interface, json!(blobs)].map(|json| json.to_string());
        let sql = "INSERT INTO functions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
        turn.run(sql, params![app, stem, deployed, interface, blobs, pattern, spec, due_at, last_call])?;
    }
    let last_log = turn.number("SELECT max(id) FROM app_logs WHERE app = ?", [app])?;
    turn.effects.push(Effect::AppChanged(name));
    Ok(json!({ "version": version, "last_log": last_log }).into())
}

fn resize(turn: &mut Turn<'_>, Asked { name, sizing, .. }: &Asked, mut deployed: Deployed) -> Result<Answer> {
    let Blueprint { resized, sizing: given, stem, .. } = &mut deployed.blueprint;
    let mut merged = json!(resized.get(name).or(resized.get(stem)).unwrap_or(given));
    sizing.iter().for_each(|(key, value)| merged[key] = value.clone());
    let merged: Sizing = serde_json::from_value(merged)?;
    if let Some(most) = merged.max_containers.filter(|most| *most < merged.min_containers) {
        return Err(invalid(format!(
            "min_containers would be {}, above max_containers of {most}; set both",
            merged.min_containers
        )));
    }
    resized.insert(name.clone(), merged);
    if resized.len() > RESIZED_POOLS {
        return Err(past_limit(format!("up to {RESIZED_POOLS} pools of one class may have sizes of their own")));
    }
    turn.run("UPDATE functions SET deployed = ? WHERE stem = ?", [&json!(deployed).to_string(), stem_of(name)])?;
    turn.effects.push(Effect::AppChanged(app_of(name).into()));
    Ok(json!({}).into())
}

/// The values are what went to standard output and to standard error.
fn print(turn: &mut Turn<'_>, app: i64, pool: &str, streams: &[Vec<u8>]) -> Result<()> {
    let source = stem_of(pool).rsplit('/').next().unwrap_or_default();
    for (text, stderr) in streams.iter().zip([false, true]).filter(|(text, _)| !text.is_empty()) {
        let sql = "INSERT INTO app_logs (app, time, source, stderr, text) VALUES (?, ?, ?, ?, ?)";
        turn.run(sql, params![app, turn.now, source, stderr, text])?;
        turn.run("UPDATE apps SET log_bytes = log_bytes + ? WHERE id = ?", [text.len() as i64 + LOG_ROW_BYTES, app])?;
    }
    while turn.number("SELECT log_bytes FROM apps WHERE id = ?", [app])? > LOG_BYTES {
        let sql = "DELETE FROM app_logs WHERE id = (SELECT min(id) FROM app_logs WHERE app = ?) RETURNING length(text)";
        let bytes = turn.all::<(i64,)>(sql, [app])?.pop().map_or(LOG_BYTES, |(bytes,)| bytes + LOG_ROW_BYTES);
        turn.run("UPDATE apps SET log_bytes = log_bytes - ? WHERE id = ?", [bytes, app])?;
    }
    turn.signals.push(Topic(Kind::Logs, app, None));
    Ok(())
}

fn stop(turn: &mut Turn<'_>, app: i64, name: &str) -> Result<()> {
    turn.run("UPDATE apps SET state = 'stopped', owner = 0, changed_at = ? WHERE id = ?", [turn.now, app])?;
    turn.run("DELETE FROM functions WHERE app = ?", [app])?;
    let sql = "DELETE FROM apps WHERE id IN (SELECT id FROM apps WHERE state = 'stopped' ORDER BY changed_at DESC LIMIT -1 OFFSET ?)";
    turn.run(sql, [STOPPED_APPS_KEPT])?;
    turn.signals.push(Topic(Kind::Logs, app, None));
    turn.effects.push(Effect::AppChanged(name.into()));
    Ok(())
}

fn let_go(turn: &mut Turn<'_>, app: i64) -> Result<()> {
    turn.deadline(0);
    turn.run("UPDATE apps SET owner = 0 WHERE id = ? AND state = 'detached'", [app]).map(drop)
}

pub(crate) fn names(turn: &Turn<'_>) -> Result<Vec<String>> {
    Ok(turn.all("SELECT name FROM apps WHERE state != 'stopped'", [])?.into_iter().map(|(name,)| name).collect())
}

pub(crate) fn functions(turn: &Turn<'_>, name: &str) -> Result<Vec<Deployed>> {
    let rows: Vec<(String,)> =
        turn.all("SELECT deployed FROM functions JOIN apps ON app = id WHERE name = ?", [name])?;
    rows.iter().map(|(text,)| Ok(serde_json::from_str(text)?)).collect()
}

pub(crate) fn release(turn: &mut Turn<'_>, owner: ClientId) -> Result<()> {
    let sql = "SELECT id, name, state = 'detached' FROM apps WHERE owner = ? AND owner != 0";
    for (app, name, is_detached) in turn.all::<(i64, String, bool)>(sql, [owner.0 as i64])? {
        if is_detached {
            let_go(turn, app)?;
        } else {
            stop(turn, app, &name)?;
        }
    }
    Ok(())
}

pub(crate) fn sweep(turn: &mut Turn<'_>) -> Result<()> {
    let sql = "SELECT id, name, EXISTS (SELECT 1 FROM specs JOIN calls ON spec = specs.id WHERE app = apps.name AND calls.state = 0)
               FROM apps WHERE state = 'detached' AND owner = 0";
    for (app, name, has_calls) in turn.all::<(i64, String, bool)>(sql, [])? {
        if has_calls {
            turn.deadline(DETACHED_CHECK_MS);
        } else {
            stop(turn, app, &name)?;
        }
    }
    Ok(())
}
