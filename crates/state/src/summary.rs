//! What the monitors show of the state.

use scaler_protocol::{AppStatus, Count, DurableStatus, TaskCounts};

use crate::turn::{Result, Turn};

/// How many of each kind are listed.
const LISTED: i64 = 100;

pub(crate) fn of(turn: &Turn<'_>) -> Result<DurableStatus> {
    let calls =
        |state: i64| turn.number("SELECT count FROM call_counts WHERE state = ?", [state]).map(|count| count as u64);
    let largest = |kind: &str, size: &str| {
        let sql = format!(
            "SELECT iif(owner != 0, '(ephemeral)', iif(environment = 'main', name, environment || '/' || name)),
             coalesce({size}, 0) FROM objects WHERE kind = ? ORDER BY 2 DESC, 1 LIMIT {LISTED}"
        );
        Result::Ok(turn.all(&sql, [kind])?.into_iter().map(|(name, count)| Count { name, count }).collect())
    };
    let sql = "SELECT name, state, (SELECT count(*) FROM functions WHERE app = id) FROM apps WHERE state != 'stopped'
               ORDER BY name LIMIT 1000";
    Ok(DurableStatus {
        on_disk: turn.is_on_disk,
        calls: TaskCounts {
            queued: calls(0)?,
            success: calls(1)?,
            failed: calls(2)?,
            canceled: calls(3)?,
            ..TaskCounts::default()
        },
        queues: largest("queue", "(SELECT sum(tail - head) FROM partitions WHERE queue = objects.id)")?,
        dicts: largest("dict", "count")?,
        apps: turn
            .all(sql, [])?
            .into_iter()
            .map(|(name, state, functions)| AppStatus { name, state, functions })
            .collect(),
    })
}
