//! Makes each request take effect once: its reply is committed with its changes, and kept until its client has it.

use rusqlite::params;
use scaler_protocol::{ClientId, Decoder, Encoder, Message, Reply, limits::REQUEST_BYTES};

use crate::{
    turn::{Answer, Failure, Result, Turn, past_limit},
    verbs,
    waiting::{Asked, Topic},
};

pub(crate) const TABLES: &str = "
    CREATE TABLE receipts (
        client INTEGER NOT NULL, id INTEGER NOT NULL, written_at INTEGER NOT NULL,
        reply BLOB NOT NULL, -- A frame of protocol/link.capnp.
        PRIMARY KEY (client, id)
    ) STRICT, WITHOUT ROWID;";

const RETENTION_MS: i64 = 24 * 3_600_000;

/// The reply, or what to wait for.
pub(crate) fn serve(
    turn: &mut Turn<'_>,
    Asked { client, request, .. }: &Asked,
) -> Result<std::result::Result<Reply, Topic>> {
    let key = [client.0 as i64, request.id as i64];
    if request.repeated
        && let Some((frame,)) = turn.one::<(Vec<u8>,)>("SELECT reply FROM receipts WHERE client = ? AND id = ?", key)?
        && let Some(Message::Reply(reply)) = Decoder::default().decode(&frame).ok().and_then(|mut f| f.messages.pop())
    {
        return Ok(Ok(reply));
    }
    if request.values.iter().map(Vec::len).sum::<usize>() > REQUEST_BYTES {
        return Ok(Ok(past_limit("a request may carry up to 512 MiB".into()).into_reply(request.id)));
    }
    turn.client = *client;
    let changes = turn.connection.total_changes();
    let answer = verbs::answer(turn, request);
    let has_written = turn.connection.total_changes() != changes;
    let reply = match answer {
        Ok(Answer::Wait(topic)) => return Ok(Err(topic)),
        Ok(Answer::Done(fields, values)) => {
            Reply { id: request.id, fields: fields.to_string(), values, ..Reply::default() }
        }
        Err(refusal @ Failure::Refused(..)) if !has_written => refusal.into_reply(request.id),
        Err(failure) => return Err(failure),
    };
    if has_written {
        let frame = Encoder::default().encode(0, &[reply.clone().into()]);
        turn.run("INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?)", params![key[0], key[1], turn.now, frame])?;
    }
    Ok(Ok(reply))
}

pub(crate) fn forget(turn: &Turn<'_>, client: ClientId, id: u64) -> Result<usize> {
    turn.run("DELETE FROM receipts WHERE client = ? AND id = ?", [client.0 as i64, id as i64])
}

pub(crate) fn forget_all(turn: &Turn<'_>, client: ClientId) -> Result<usize> {
    turn.run("DELETE FROM receipts WHERE client = ?", [client.0 as i64])
}

pub(crate) fn sweep(turn: &Turn<'_>) -> Result<usize> {
    turn.run("DELETE FROM receipts WHERE written_at < ?", [turn.now - RETENTION_MS])
}
