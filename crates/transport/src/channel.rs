//! One connection's batching, credit, fragments and heartbeats. No I/O.

use std::{collections::VecDeque, time::Duration};

use scaler_protocol::{
    Decoder, Encoder, Fragment, Goodbye, Message,
    limits::{BATCH_BYTES, CHUNK_BYTES, CREDIT_BYTES, FRAME_BYTES, FRAME_COST_BYTES, MESSAGE_BYTES},
};

use crate::TICK;

#[derive(Default)]
pub(crate) struct Channel {
    encoder: Encoder,
    decoder: Decoder,
    queue: VecDeque<Message>,
    /// An encoded frame that is leaving as fragments, and how much of it has left.
    oversized: Option<(Vec<u8>, usize)>,
    reassembly: Vec<u8>,
    sent_cost: u64,
    acknowledged_cost: u64,
    received_cost: u64,
    reported_cost: u64,
    heartbeat_interval: Duration,
    since_sent: Duration,
    since_heard: Duration,
}

impl Channel {
    pub fn new(heartbeat_interval: Duration, peer_patience: Duration) -> Self {
        Self { heartbeat_interval: heartbeat_interval.min(peer_patience / 3).max(TICK), ..Self::default() }
    }

    pub fn push(&mut self, message: Message) {
        message.split(|part| self.queue.push_back(part));
    }

    /// Whether the peer has yet to take what was sent before.
    pub fn is_backlogged(&self) -> bool {
        !self.has_credit()
    }

    fn has_credit(&self) -> bool {
        self.sent_cost.saturating_sub(self.acknowledged_cost) < CREDIT_BYTES
    }

    /// Lets one tick pass, and returns how long the peer has been silent.
    pub fn tick(&mut self) -> Duration {
        self.since_sent += TICK;
        self.since_heard += TICK;
        self.since_heard
    }

    /// The next frame to send, if any. Acknowledgements and heartbeats pass data that waits for credit.
    pub fn next_frame(&mut self) -> Option<Vec<u8>> {
        let frame = if self.has_credit() && (self.oversized.is_some() || !self.queue.is_empty()) {
            let frame = self.next_data_frame();
            self.sent_cost += frame.len() as u64 + FRAME_COST_BYTES;
            frame
        } else if self.since_sent >= self.heartbeat_interval
            || self.received_cost - self.reported_cost >= CREDIT_BYTES / 4
        {
            self.encoder.encode(self.received_cost, &[])
        } else {
            return None;
        };
        self.reported_cost = self.received_cost;
        self.since_sent = Duration::ZERO;
        Some(frame)
    }

    /// A frame that ends the connection, ahead of anything still queued.
    pub fn last_frame(&mut self, goodbye: Goodbye) -> Vec<u8> {
        self.encoder.encode(self.received_cost, &[goodbye.into()])
    }

    fn next_data_frame(&mut self) -> Vec<u8> {
        let (whole, start) = self.oversized.take().unwrap_or_else(|| (self.encode_batch(), 0));
        if whole.len() <= FRAME_BYTES {
            return whole;
        }
        let end = whole.len().min(start + CHUNK_BYTES);
        let fragment = Fragment { data: whole[start..end].into(), last: end == whole.len() };
        if !fragment.last {
            self.oversized = Some((whole, end));
        }
        self.encoder.encode(self.received_cost, &[fragment.into()])
    }

    fn encode_batch(&mut self) -> Vec<u8> {
        let (mut count, mut bytes) = (0, 0);
        while count < self.queue.len() && bytes < BATCH_BYTES {
            bytes += self.queue[count].weight();
            count += 1;
        }
        let frame = self.encoder.encode(self.received_cost, &self.queue.make_contiguous()[..count]);
        self.queue.drain(..count);
        frame
    }

    pub fn receive(&mut self, bytes: &[u8]) -> Result<Vec<Message>, String> {
        let frame = self.decoder.decode(bytes).map_err(|error| error.to_string())?;
        self.since_heard = Duration::ZERO;
        self.acknowledged_cost = self.acknowledged_cost.max(frame.received);
        if !frame.messages.is_empty() {
            self.received_cost += bytes.len() as u64 + FRAME_COST_BYTES;
        }
        let [Message::Fragment(fragment)] = &frame.messages[..] else { return Ok(frame.messages) };
        if self.reassembly.len() + fragment.data.len() > MESSAGE_BYTES {
            return Err(format!("a message is longer than {MESSAGE_BYTES} bytes"));
        }
        self.reassembly.extend_from_slice(&fragment.data);
        if !fragment.last {
            return Ok(Vec::new());
        }
        let whole = std::mem::take(&mut self.reassembly);
        Ok(self.decoder.decode(&whole).map_err(|error| error.to_string())?.messages)
    }
}

/// A frame of the handshake, which stands outside credit.
pub(crate) fn encode_alone(message: impl Into<Message>) -> Vec<u8> {
    Encoder::default().encode(0, &[message.into()])
}

pub(crate) fn decode_alone(bytes: &[u8]) -> Result<Message, String> {
    let messages = Decoder::default().decode(bytes).map_err(|error| error.to_string())?.messages;
    let [message] = messages.try_into().map_err(|_| "a frame of the handshake must hold one message")?;
    Ok(message)
}
