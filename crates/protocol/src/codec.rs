//! Frames to bytes and back. Each direction of a connection has an encoder and a decoder, which remember specs.

use std::sync::Arc;

use capnp::message::{Builder, HeapAllocator, ReaderOptions};
use rustc_hash::FxHashMap;

use crate::{Message, Spec, record::field, schema::link_capnp::frame};

const SPEC_SLOTS: usize = 256;

/// What one ZeroMQ message carries.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Frame {
    pub received: u64,
    pub messages: Vec<Message>,
}

/// The bytes are not a frame.
#[derive(Debug, thiserror::Error)]
#[error("malformed message: {0}")]
pub struct DecodeError(#[from] capnp::Error);

/// Encodes the frames of one direction of one connection. They must be decoded in the same order.
#[derive(Default)]
pub struct Encoder {
    /// Holding each spec keeps its address from being reused while it is a key of `slot_by_address`.
    slots: Vec<Arc<Spec>>,
    slot_by_address: FxHashMap<usize, u8>,
    next_slot: u8,
    latest_slot: u8,
}

impl Encoder {
    pub fn encode(&mut self, received: u64, messages: &[Message]) -> Vec<u8> {
        let words = 8 + messages.iter().map(Message::weight).sum::<usize>() / 8;
        let mut message = Builder::new(HeapAllocator::new().first_segment_words(words.min(1 << 27) as u32));
        let mut builder = message.init_root::<frame::Builder<'_>>();
        builder.set_received(received);
        let encoder = self;
        field!(write list, builder, encoder, messages, messages);
        capnp::serialize::write_message_to_words(&message)
    }

    /// The slot of this spec, and whether the other side has yet to learn it.
    #[inline]
    pub(crate) fn slot_for(&mut self, spec: &Arc<Spec>) -> (u8, bool) {
        if self.slots.get(usize::from(self.latest_slot)).is_some_and(|latest| Arc::ptr_eq(latest, spec)) {
            return (self.latest_slot, false);
        }
        let (slot, is_new) = self.find_or_add(spec);
        self.latest_slot = slot;
        (slot, is_new)
    }

    fn find_or_add(&mut self, spec: &Arc<Spec>) -> (u8, bool) {
        let address = Arc::as_ptr(spec) as usize;
        if let Some(slot) = self.slot_by_address.get(&address) {
            return (*slot, false);
        }
        let slot = self.next_slot;
        self.next_slot = slot.wrapping_add(1);
        if self.slots.len() < SPEC_SLOTS {
            self.slots.push(spec.clone());
        } else {
            let evicted = std::mem::replace(&mut self.slots[usize::from(slot)], spec.clone());
            self.slot_by_address.remove(&(Arc::as_ptr(&evicted) as usize));
        }
        self.slot_by_address.insert(address, slot);
        (slot, true)
    }
}

/// Decodes the frames of one direction of one connection.
#[derive(Default)]
pub struct Decoder {
    slots: Vec<Option<Arc<Spec>>>,
}

impl Decoder {
    /// Allocates no more than a small multiple of `bytes`, whatever they claim.
    pub fn decode(&mut self, mut bytes: &[u8]) -> Result<Frame, DecodeError> {
        let options = ReaderOptions { traversal_limit_in_words: Some(bytes.len() / 4 + 16), nesting_limit: 16 };
        let message = capnp::serialize::read_message_from_flat_slice(&mut bytes, options)?;
        Ok(self.read(message.get_root()?)?)
    }

    fn read(&mut self, reader: frame::Reader<'_>) -> capnp::Result<Frame> {
        let decoder = self;
        Ok(Frame { received: reader.get_received(), messages: field!(read list, reader, decoder, messages) })
    }

    #[inline]
    pub(crate) fn spec_in(&mut self, slot: u8, defined: Option<Arc<Spec>>) -> capnp::Result<Arc<Spec>> {
        let slot = usize::from(slot);
        if defined.is_some() {
            self.slots.resize(self.slots.len().max(slot + 1), None);
            self.slots[slot] = defined;
        }
        let spec = self.slots.get(slot).and_then(Option::clone);
        spec.ok_or_else(|| capnp::Error::failed(format!("a task uses spec slot {slot}, which is empty")))
    }
}
