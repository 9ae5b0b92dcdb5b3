//! Spawned calls, from their arguments to their results.

use rusqlite::params;
use scaler_protocol::{Ending, Request, human_bytes, limits::REQUEST_BYTES, printable, truncated};
use serde::Deserialize;
use serde_json::json;

use crate::{
    code::Options,
    runner::Report,
    turn::{Answer, Effect, Result, Turn, fields, milliseconds, not_found, past_limit},
    verbs,
    waiting::{Kind, Topic},
};

pub(crate) const TABLES: &str = "
    CREATE TABLE calls (
        id INTEGER PRIMARY KEY AUTOINCREMENT, spec INTEGER NOT NULL, lane INTEGER NOT NULL, parent INTEGER,
        state INTEGER NOT NULL, -- 0 is pending, 1 success, 2 failed, 3 canceled.
        created_at INTEGER NOT NULL, finished_at INTEGER, ending TEXT, worker TEXT, attempts INTEGER, detail TEXT,
        value BLOB NOT NULL -- The arguments, and then the result or the exception.
    ) STRICT;
    CREATE INDEX calls_pending ON calls (lane, id) WHERE state = 0;
    CREATE INDEX calls_finished ON calls (finished_at) WHERE state != 0;
    CREATE INDEX calls_by_spec ON calls (spec, state);
    CREATE INDEX calls_by_parent ON calls (parent) WHERE parent IS NOT NULL;
    CREATE TABLE call_counts (state INTEGER PRIMARY KEY, count INTEGER NOT NULL) STRICT;
    INSERT INTO call_counts VALUES (0, 0), (1, 0), (2, 0), (3, 0);
    CREATE TRIGGER call_added AFTER INSERT ON calls
        BEGIN UPDATE call_counts SET count = count + 1 WHERE state = new.state; END;
    CREATE TRIGGER call_ended AFTER UPDATE OF state ON calls BEGIN
        UPDATE call_counts SET count = count - 1 WHERE state = old.state;
        UPDATE call_counts SET count = count + 1 WHERE state = new.state;
    END;
    CREATE TRIGGER call_removed AFTER DELETE ON calls
        BEGIN UPDATE call_counts SET count = count - 1 WHERE state = old.state; END;
    CREATE TABLE call_logs (call INTEGER NOT NULL REFERENCES calls ON DELETE CASCADE, text TEXT NOT NULL) STRICT;
    CREATE INDEX call_logs_by_call ON call_logs (call);";

const PENDING_CALLS: i64 = 10_000_000;
const STATES: [&str; 4] = ["queued", "success", "failed", "canceled"];

#[derive(Deserialize)]
struct Spawn {
    options: Options,
    /// How many of the values are code. Each of the rest is one call's arguments.
    blobs: usize,
    /// The client and the id of the task that asks.
    task: Option<(u64, i64)>,
}

#[derive(Deserialize)]
struct Asked {
    id: String,
    #[serde(default)]
    wait: bool,
}

#[derive(Deserialize)]
struct Listing {
    most: i64,
    state: Option<String>,
}

fn id_of(turn: &Turn<'_>, number: i64) -> String {
    format!("fc-{}-{number}", turn.store)
}

pub(crate) fn answer(turn: &mut Turn<'_>, verb: &str, request: &Request) -> Result<Answer> {
    match verb {
        "spawn" => return spawn(turn, request),
        "list" => return list(turn, &fields(request)?),
        _ => {}
    }
    let Asked { id, wait } = fields(request)?;
    let number = id.strip_prefix(&format!("fc-{}-", turn.store)).and_then(|number| number.parse().ok()).unwrap_or(0);
    let Some((state,)) = turn.one::<(usize,)>("SELECT state FROM calls WHERE id = ?", [number])? else {
        let issued = turn.number("SELECT seq FROM sqlite_sequence WHERE name = 'calls'", [])?;
        let (id, has_expired) = (printable(truncated(&id, 100)), (1..=issued).contains(&number));
        return match (verb, has_expired) {
            ("status", _) => Ok(json!({ "state": if has_expired { "expired" } else { "unknown" } }).into()),
            (_, true) => Err(crate::turn::Failure::Refused(
                "expired",
                format!(
                    "the call {id} has ended, and is past the scheduler's --result-retention-seconds or --result-retention-count"
                ),
            )),
            (_, false) => {
                Err(not_found(format!("this cluster has no call {id}; check the id, and the cluster's address")))
            }
        };
    };
    match verb {
        "get" if state == 0 && wait => Ok(Answer::Wait(Topic(Kind::Call, number, None))),
        "get" if state == 0 => Ok(json!({}).into()),
        "get" => {
            let found = turn.one("SELECT ending, detail, value FROM calls WHERE id = ?", [number])?;
            let (ending, text, value): (String, String, Vec<u8>) = found.unwrap_or_default();
            Ok(Answer::Done(json!({ "ending": ending, "text": text }), vec![value]))
        }
        "status" => status(turn, number, state),
        "cancel" => {
            if state == 0 {
                end(turn, number, Ending::Cancelled, (None, 0), "", &[])?;
                turn.effects.push(Effect::Cancelled(number));
            }
            Ok(json!({ "cancelled": matches!(state, 0 | 3) }).into())
        }
        "logs" => {
            let pieces: Vec<(String,)> =
                turn.all("SELECT text FROM call_logs WHERE call = ? ORDER BY rowid", [number])?;
            Ok(Answer::Done(json!({}), vec![pieces.into_iter().flat_map(|(text,)| text.into_bytes()).collect()]))
        }
        "children" => {
            let children = turn.all("SELECT id FROM calls WHERE parent = ? ORDER BY id", [number])?;
            Ok(json!({ "ids": Vec::from_iter(children.into_iter().map(|(child,)| id_of(turn, child))) }).into())
        }
        _ => Err(verbs::unknown(request)),
    }
}

fn spawn(turn: &mut Turn<'_>, request: &Request) -> Result<Answer> {
    let Spawn { options, blobs, task } = fields(request)?;
    let (code, arguments) = request.values.split_at(blobs.min(request.values.len()));
    if turn.number("SELECT count FROM call_counts WHERE state = 0", [])? + arguments.len() as i64 > PENDING_CALLS {
        return Err(past_limit(format!("up to {PENDING_CALLS} spawned calls may be pending; let some finish first")));
    }
    let (spec, parent) = (options.store(turn, code)?, task.filter(|(client, _)| *client == turn.store.0));
    let mut last = 0;
    for value in arguments {
        last = insert(turn, spec, parent.map(|(_, id)| id), value)?;
    }
    turn.effects.push(Effect::Spawned(spec.1));
    Ok(json!({ "last": id_of(turn, last) }).into())
}

/// The caller must note that the lane has more.
pub(crate) fn insert(turn: &Turn<'_>, (spec, lane): (i64, i64), parent: Option<i64>, arguments: &[u8]) -> Result<i64> {
    let sql = "INSERT INTO calls (spec, lane, parent, state, created_at, value) VALUES (?, ?, ?, 0, ?, ?)";
    turn.insert(sql, params![spec, lane, parent, turn.now, arguments])
}

fn status(turn: &Turn<'_>, number: i64, state: usize) -> Result<Answer> {
    let sql = "SELECT name, created_at, finished_at, worker, coalesce(attempts, 0), coalesce(detail, '')
               FROM calls JOIN specs ON specs.id = spec WHERE calls.id = ?";
    let (name, created_at, finished_at, worker, attempts, detail): (
        String,
        i64,
        Option<i64>,
        Option<String>,
        u32,
        String,
    ) = turn.one(sql, [number])?.unwrap_or_default();
    let mut status = json!({
        "state": STATES[state], "function": name, "worker": worker, "attempts": attempts,
        "created_at": created_at, "finished_at": finished_at,
    });
    if state == 2 {
        status["reason"] = detail.trim_end().rsplit('\n').next().into();
    } else if state == 0 {
        let live = turn.runner.status(number);
        status["attempts"] = live.attempts.into();
        match &*live.state {
            "queued" => status["reason"] = live.reason.into(),
            "" | "unknown" => status["reason"] = "earlier spawned calls are ahead of it".into(),
            _ => {
                (status["state"], status["worker"]) =
                    ("running".into(), Some(live.worker).filter(|w| !w.is_empty()).into())
            }
        }
    }
    Ok(status.into())
}

fn list(turn: &Turn<'_>, Listing { most, state }: &Listing) -> Result<Answer> {
    let state = state.as_ref().map(|state| STATES.iter().position(|known| known == state).unwrap_or(0));
    let sql = "SELECT calls.id, name, state, created_at FROM calls JOIN specs ON specs.id = spec
               WHERE ?1 IS NULL OR state = ?1 ORDER BY calls.id DESC LIMIT ?2";
    let found: Vec<(i64, String, usize, i64)> = turn.all(sql, params![state, most])?;
    let calls = found.into_iter().map(|(number, name, state, created_at)| {
        let state = if state == 0 { "pending" } else { STATES[state] };
        json!({ "id": id_of(turn, number), "function": name, "state": state, "created_at": created_at })
    });
    Ok(json!({ "calls": Vec::from_iter(calls) }).into())
}

pub(crate) fn record(turn: &mut Turn<'_>, report: &Report) -> Result<()> {
    match report {
        Report::Printed(call, text) => {
            let sql = "INSERT INTO call_logs SELECT id, ? FROM calls WHERE id = ? AND state = 0";
            turn.run(sql, params![text, call]).map(drop)
        }
        Report::Ended(call, finished, worker) => {
            let (outcome, run) = (&finished.outcome, (worker.as_deref(), finished.outcome.attempts));
            let value = finished.download.as_ref().map_or(outcome.value.inline(), |download| &download.bytes);
            if value.len() <= REQUEST_BYTES {
                return end(turn, *call, outcome.ending, run, outcome.text(), value);
            }
            let size = human_bytes(value.len() as u64);
            let text = format!(
                "the call's result has {size}, and one that is kept may have 512 MiB; write it to a volume or a file"
            );
            end(turn, *call, Ending::Refused, run, &text, &[])
        }
    }
}

fn end(
    turn: &mut Turn<'_>,
    call: i64,
    ending: Ending,
    run: (Option<&str>, u16),
    text: &str,
    value: &[u8],
) -> Result<()> {
    let state = match ending {
        Ending::Returned => 1,
        Ending::Cancelled => 3,
        _ => 2,
    };
    let sql = "UPDATE calls SET state = ?, finished_at = ?, ending = ?, worker = ?, attempts = ?, detail = ?, value = ?
               WHERE id = ? AND state = 0";
    turn.run(sql, params![state, turn.now, format!("{ending:?}"), run.0, run.1, text, value, call])?;
    turn.signals.push(Topic(Kind::Call, call, None));
    // Those that wait for it are served before a sweep can drop it.
    let is_over = finished(turn)? > turn.settings.result_retention_count as i64;
    turn.deadline(if is_over { 0 } else { milliseconds(turn.settings.result_retention) });
    Ok(())
}

fn finished(turn: &Turn<'_>) -> Result<i64> {
    turn.number("SELECT sum(count) FROM call_counts WHERE state != 0", [])
}

pub(crate) fn lanes(turn: &Turn<'_>) -> Result<Vec<i64>> {
    Ok(turn.all("SELECT DISTINCT lane FROM calls WHERE state = 0", [])?.into_iter().map(|(lane,)| lane).collect())
}

pub(crate) fn sweep(turn: &mut Turn<'_>) -> Result<()> {
    let retention = milliseconds(turn.settings.result_retention);
    turn.run("DELETE FROM calls WHERE state != 0 AND finished_at <= ?", [turn.now - retention])?;
    let surplus = (finished(turn)? - turn.settings.result_retention_count as i64).max(0);
    turn.run(
        "DELETE FROM calls WHERE id IN (SELECT id FROM calls WHERE state != 0 ORDER BY finished_at LIMIT ?)",
        [surplus],
    )?;
    turn.sweep_after("SELECT min(finished_at) FROM calls WHERE state != 0", retention)
}
