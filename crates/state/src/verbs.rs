//! Which module answers each verb, and what each does when time passes or a client goes.

use scaler_protocol::{ClientId, Request, truncated};
use serde_json::json;

use crate::{
    apps, calls, chunks, code, dicts, objects, queues, receipts, schedules, secrets,
    turn::{Answer, Failure, Result, Turn, invalid},
    volumes,
};

pub(crate) fn answer(turn: &mut Turn<'_>, request: &Request) -> Result<Answer> {
    match request.verb.split_once('.') {
        Some(("state", "about")) => Ok(json!({ "on_disk": turn.is_on_disk }).into()),
        Some(("object", verb)) => objects::answer(turn, verb, request),
        Some(("queue", verb)) => queues::answer(turn, verb, request),
        Some(("dict", verb)) => dicts::answer(turn, verb, request),
        Some(("call", verb)) => calls::answer(turn, verb, request),
        Some(("app", verb)) => apps::answer(turn, verb, request),
        Some(("secret", verb)) => secrets::answer(turn, verb, request),
        Some(("volume", verb)) => volumes::answer(turn, verb, request),
        Some(("chunk", verb)) => chunks::answer(turn, verb, request),
        _ => Err(unknown(request)),
    }
}

pub(crate) fn unknown(request: &Request) -> Failure {
    invalid(format!(
        "this scheduler does not know {:?}; upgrade it to the client's version",
        truncated(&request.verb, 64)
    ))
}

/// Drops what has expired and starts what is due. Each module says when it next has to.
pub(crate) fn sweep(turn: &mut Turn<'_>) -> Result<()> {
    [queues::sweep, dicts::sweep, calls::sweep, apps::sweep, schedules::sweep, chunks::sweep]
        .iter()
        .try_for_each(|sweep| sweep(turn))
}

/// Drops what nothing refers to. It may read whole tables, so it is seldom done.
pub(crate) fn collect(turn: &mut Turn<'_>) -> Result<()> {
    receipts::sweep(turn)?;
    code::collect(turn)?;
    volumes::collect(turn)?;
    Ok(crate::database::shrink(turn.connection)?)
}

/// The client has gone for good.
pub(crate) fn release(turn: &mut Turn<'_>, owner: ClientId) -> Result<()> {
    objects::release(turn, owner)?;
    apps::release(turn, owner)
}
