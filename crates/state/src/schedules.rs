//! Spawns the calls of scheduled functions.
//!
//! A time is skipped while the last call is unfinished. Times that passed with no scheduler give one call between them.

use rusqlite::params;
use scaler_schedule::Schedule;

use crate::{
    calls,
    turn::{Effect, Result, Turn},
};

pub(crate) fn sweep(turn: &mut Turn<'_>) -> Result<()> {
    let sql = "SELECT stem, schedule, spec, lane, changed_at,
                   (SELECT id FROM calls WHERE id = last_call AND calls.state = 0)
               FROM functions JOIN specs ON specs.id = spec JOIN apps ON apps.id = functions.app WHERE due_at <= ?";
    for (stem, schedule, spec, lane, start, unfinished) in
        turn.all::<(String, String, _, _, _, Option<i64>)>(sql, [turn.now])?
    {
        let call = match unfinished {
            Some(call) => call,
            None => calls::insert(turn, (spec, lane), None, &[])?,
        };
        turn.effects.push(Effect::Spawned(lane));
        let due_at = serde_json::from_str::<Schedule>(&schedule)?.next(start, turn.now).ok();
        turn.run("UPDATE functions SET due_at = ?, last_call = ? WHERE stem = ?", params![due_at, call, stem])?;
    }
    turn.sweep_after("SELECT min(due_at) FROM functions WHERE due_at IS NOT NULL", 0)
}
