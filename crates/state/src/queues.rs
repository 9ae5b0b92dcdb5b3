//! Queues: partitions of items, first in, first out.

use rusqlite::params;
use scaler_protocol::{Request, limits::REQUEST_BYTES};
use serde::Deserialize;
use serde_json::json;

use crate::{
    objects::Name,
    turn::{Answer, Failure, Result, Turn, fields, past_limit},
    verbs,
    waiting::{Kind, Topic},
};

pub(crate) const TABLES: &str = "
    CREATE TABLE partitions ( -- None is empty.
        id INTEGER PRIMARY KEY, queue INTEGER NOT NULL REFERENCES objects ON DELETE CASCADE, key TEXT NOT NULL,
        head INTEGER NOT NULL, tail INTEGER NOT NULL, -- The first item's position, and the one after the last.
        expires_at INTEGER NOT NULL,
        UNIQUE (queue, key)
    ) STRICT;
    CREATE INDEX partitions_by_expiry ON partitions (expires_at);
    CREATE TRIGGER partition_added AFTER INSERT ON partitions
        BEGIN UPDATE objects SET count = count + 1 WHERE id = new.queue; END;
    CREATE TRIGGER partition_removed AFTER DELETE ON partitions
        BEGIN UPDATE objects SET count = count - 1 WHERE id = old.queue; END;
    CREATE TABLE items (
        part INTEGER NOT NULL REFERENCES partitions ON DELETE CASCADE, position INTEGER NOT NULL, value BLOB NOT NULL,
        UNIQUE (part, position)
    ) STRICT;";

const PARTITIONS: i64 = 100_000;
const ITEMS: i64 = 100_000;

#[derive(Deserialize)]
struct Asked {
    object: Name,
    /// With none, all of them.
    partition: Option<String>,
    #[serde(default)]
    wait: bool,
    #[serde(default)]
    ttl_ms: i64,
    /// For a get, how many items. For a put, how many the partition may hold, if fewer than any may.
    most: Option<i64>,
    /// For a look, the position to start at.
    #[serde(default)]
    from: i64,
}

#[derive(Clone, Copy)]
struct Partition {
    id: i64,
    head: i64,
    tail: i64,
    expires_at: i64,
}

pub(crate) fn answer(turn: &mut Turn<'_>, verb: &str, request: &Request) -> Result<Answer> {
    let asked: Asked = fields(request)?;
    let queue = asked.object.find(turn, "queue")?;
    let topic = |kind| Topic(kind, queue, asked.partition.clone());
    let sql = "SELECT id, head, tail, expires_at FROM partitions WHERE queue = ? AND key = ?";
    let partition = turn.one(sql, params![queue, asked.partition])?;
    let partition = partition.map(|(id, head, tail, expires_at)| Partition { id, head, tail, expires_at });
    let length = partition.map_or(0, |partition| partition.tail - partition.head);
    match (verb, partition) {
        ("put", _) => {
            let (count, room) = (request.values.len() as i64, asked.most.unwrap_or(ITEMS).min(ITEMS));
            if count > room {
                return Err(past_limit(format!(
                    "a partition holds up to {room} items, so {count} can never be put at once"
                )));
            } else if length + count > room && asked.wait {
                return Ok(Answer::Wait(topic(Kind::Room)));
            } else if length + count > room {
                return Err(Failure::Refused(
                    "full",
                    format!("the partition has {length} items, and holds up to {room}"),
                ));
            }
            put(turn, queue, &asked, partition, &request.values, false)
        }
        ("put_back", _) => put(turn, queue, &asked, partition, &request.values, true),
        ("get", None) if asked.wait => Ok(Answer::Wait(topic(Kind::Items))),
        ("get", Some(partition)) => {
            turn.signals.push(topic(Kind::Room));
            get(turn, partition, asked.most.unwrap_or(1))
        }
        ("look", Some(Partition { id, tail, .. })) if asked.from < tail => {
            let sql = "SELECT position, value FROM items WHERE part = ? AND position >= ? ORDER BY position";
            let items = turn.page(sql, [id, asked.from], |(_, value): &(i64, Vec<u8>)| 4096 + value.len())?;
            let next = items.last().map_or(tail, |(position, _)| position + 1);
            Ok(Answer::Done(json!({ "next": next }), items.into_iter().map(|(_, value)| value).collect()))
        }
        ("look", _) if asked.wait => Ok(Answer::Wait(topic(Kind::Sight))),
        ("get" | "look", _) => Ok(json!({}).into()),
        ("len", _) if asked.partition.is_some() => Ok(json!({ "length": length }).into()),
        ("len", _) => {
            let sql = "SELECT coalesce(sum(tail - head), 0), count(*) FROM partitions WHERE queue = ?";
            let (length, partitions): (i64, i64) = turn.one(sql, [queue])?.unwrap_or_default();
            Ok(json!({ "length": length, "partitions": partitions }).into())
        }
        ("clear", _) => {
            turn.run(
                "DELETE FROM partitions WHERE queue = ?1 AND (key = ?2 OR ?2 IS NULL)",
                params![queue, asked.partition],
            )?;
            turn.signals.push(topic(Kind::Room));
            Ok(json!({}).into())
        }
        _ => Err(verbs::unknown(request)),
    }
}

fn put(
    turn: &mut Turn<'_>,
    queue: i64,
    asked: &Asked,
    partition: Option<Partition>,
    values: &[Vec<u8>],
    at_front: bool,
) -> Result<Answer> {
    if values.is_empty() {
        return Ok(json!({}).into());
    }
    let expires_at = turn.deadline(asked.ttl_ms);
    let Partition { id, head, tail, .. } = match partition {
        Some(partition) => partition,
        None if !at_front && turn.number("SELECT count FROM objects WHERE id = ?", [queue])? >= PARTITIONS => {
            return Err(past_limit(format!("a queue may have up to {PARTITIONS} partitions with items; empty some")));
        }
        None => {
            // Positions go on rising when a partition empties and fills again, so that a reader keeps its place.
            let head = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
            let sql = "INSERT INTO partitions (queue, key, head, tail, expires_at) VALUES (?1, ?2, ?3, ?3, ?4)";
            let id = turn.insert(sql, params![queue, asked.partition, head, expires_at])?;
            Partition { id, head, tail: head, expires_at }
        }
    };
    let count = values.len() as i64;
    let (first, head, tail) = if at_front { (head - count, head - count, tail) } else { (tail, head, tail + count) };
    for (value, position) in values.iter().zip(first..) {
        turn.run("INSERT INTO items VALUES (?, ?, ?)", params![id, position, value])?;
    }
    turn.run("UPDATE partitions SET head = ?, tail = ?, expires_at = ? WHERE id = ?", [head, tail, expires_at, id])?;
    turn.signals.extend([Kind::Items, Kind::Sight].map(|kind| Topic(kind, queue, asked.partition.clone())));
    Ok(json!({}).into())
}

fn get(turn: &Turn<'_>, Partition { id, head, tail, expires_at }: Partition, most: i64) -> Result<Answer> {
    let sql = "SELECT value FROM items WHERE part = ? ORDER BY position LIMIT ?";
    // It stops at half of what a reply may carry.
    let share = REQUEST_BYTES / 2 / crate::turn::PAGE_BYTES;
    let items = turn.page(sql, [id, most.max(1)], |(value,): &(Vec<u8>,)| value.len() / share)?;
    let head = head + items.len() as i64;
    if head == tail {
        turn.run("DELETE FROM partitions WHERE id = ?", [id])?;
    } else {
        turn.run("DELETE FROM items WHERE part = ? AND position < ?", [id, head])?;
        turn.run("UPDATE partitions SET head = ? WHERE id = ?", [head, id])?;
    }
    Ok(Answer::Done(json!({ "ttl_ms": expires_at - turn.now }), items.into_iter().map(|(value,)| value).collect()))
}

pub(crate) fn signal_all(turn: &mut Turn<'_>, queue: i64) {
    turn.signals.extend([Kind::Items, Kind::Sight, Kind::Room].map(|kind| Topic(kind, queue, None)));
}

pub(crate) fn sweep(turn: &mut Turn<'_>) -> Result<()> {
    let expired = turn.all("DELETE FROM partitions WHERE expires_at <= ? RETURNING queue, key", [turn.now])?;
    turn.signals.extend(expired.into_iter().map(|(queue, key)| Topic(Kind::Room, queue, Some(key))));
    turn.sweep_after("SELECT min(expires_at) FROM partitions", 0)
}
