//! The records between a manager and its workers, which are always of one build: a length, a kind and a body.
//!
//! A worker is sent `Have` for each object and then `Tasks`. It reports `Capacity` once it is ready or `Notice` if it
//! cannot start, and then outcomes, `Output` and `Progress`.

use std::io;

use scaler_protocol::{Decoder, Encoder, Ending, Message, Outcome, RunId};

pub const HEADER_BYTES: usize = 5;
/// A frame of ordinary messages.
const FRAME: u8 = 0;
/// The commonest report, kept bare: a run, its duration and the value that it returned.
const RETURNED: u8 = 1;

pub enum Record {
    Returned(Outcome),
    Messages(Vec<Message>),
}

pub fn put_messages(buffer: &mut Vec<u8>, encoder: &mut Encoder, messages: &[Message]) {
    put(buffer, FRAME, &[&encoder.encode(0, messages)]);
}

pub fn put_returned(buffer: &mut Vec<u8>, run: RunId, duration_ns: u64, value: &[u8]) {
    put(buffer, RETURNED, &[&run.0.to_le_bytes(), &duration_ns.to_le_bytes(), value]);
}

#[inline]
fn put(buffer: &mut Vec<u8>, kind: u8, parts: &[&[u8]]) {
    buffer.extend((parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_le_bytes());
    buffer.push(kind);
    parts.iter().for_each(|part| buffer.extend_from_slice(part));
}

/// The length of the record that starts with this header, the header included.
pub fn record_bytes([a, b, c, d, _]: [u8; HEADER_BYTES]) -> usize {
    HEADER_BYTES + u32::from_le_bytes([a, b, c, d]) as usize
}

/// Takes the first record off the front of `bytes`.
#[inline]
pub fn take(bytes: &mut &[u8], decoder: &mut Decoder) -> io::Result<Record> {
    let cut_short = || io::Error::other("a record is cut short");
    let header = *bytes.first_chunk().ok_or_else(cut_short)?;
    let body = &bytes.split_off(..record_bytes(header)).ok_or_else(cut_short)?[HEADER_BYTES..];
    if header[HEADER_BYTES - 1] != RETURNED {
        return decoder.decode(body).map(|frame| Record::Messages(frame.messages)).map_err(io::Error::other);
    }
    let (run, rest) = body.split_first_chunk().ok_or_else(cut_short)?;
    let (duration, value) = rest.split_first_chunk().ok_or_else(cut_short)?;
    let outcome = Outcome::new(u64::from_le_bytes(*run), Ending::Returned, value.into());
    Ok(Record::Returned(Outcome { duration_ns: u64::from_le_bytes(*duration), ..outcome }))
}
