//! What a worker keeps of sent objects from one task to the next.

use std::{collections::VecDeque, io, sync::Arc};

use pyo3::prelude::*;
use scaler_protocol::{Object, ObjectId};
use scaler_shared_memory::{PrivateCopy, Wear};
use scaler_worker::Inbox;

use crate::codec::{Decoding, View};

/// How many of each kind are kept.
const KEPT: usize = 8;
/// The first bytes of sent objects, as `scaler._serialization.frames` describes them.
const LOAD_ONCE: u8 = b'O';
const LOAD_ONCE_PER_SCOPE: u8 = b'P';
const SENT: u8 = b'R';
/// A smaller object is as quickly mapped as checked.
const WORTH_KEEPING_BYTES: u64 = 2 << 20;

/// The least recently used come first.
#[derive(Default)]
pub struct Objects<'py> {
    /// Those with large pickles, each with the session or the scope that it was loaded for.
    loaded: VecDeque<(ObjectId, Bound<'py, PyAny>, Bound<'py, PyAny>)>,
    /// Each with its mapping, unless keeping that has proved useless.
    mapped: VecDeque<(ObjectId, Option<Arc<PrivateCopy>>)>,
}

impl<'py> Objects<'py> {
    pub fn has_mappings(&self) -> bool {
        !self.mapped.is_empty()
    }

    pub fn unmap(&mut self) {
        self.mapped.clear();
    }

    pub fn load(
        &mut self,
        inbox: &Inbox,
        object: Object,
        session: &Bound<'py, PyAny>,
        decoding: Decoding<'_, 'py>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let scope = decoding.scope.unwrap_or(session);
        let known =
            self.loaded.iter().position(|(id, owner, _)| *id == object.id && (owner.is(session) || owner.is(scope)));
        let (owner, value) = match known.and_then(|index| self.loaded.remove(index)) {
            Some((_, owner, value)) => (owner, value),
            None => {
                let bytes = self.map(inbox, object)?;
                let value = View::Loaded(&bytes).decode(session.py(), decoding)?;
                match bytes.first() {
                    Some(&LOAD_ONCE) => (session.clone(), value),
                    Some(&LOAD_ONCE_PER_SCOPE) => (scope.clone(), value),
                    _ => return Ok(value),
                }
            }
        };
        keep(&mut self.loaded, (object.id, owner, value.clone()));
        Ok(value)
    }

    /// An earlier task's mapping serves if nothing has written to it and nothing still can.
    fn map(&mut self, inbox: &Inbox, object: Object) -> io::Result<Arc<PrivateCopy>> {
        let known = self.mapped.iter().position(|(id, _)| *id == object.id).and_then(|index| self.mapped.remove(index));
        let is_clean =
            |bytes: &Arc<PrivateCopy>| Arc::strong_count(bytes) == 1 && bytes.wear().ok() == Some(Wear::Clean);
        let (is_new, reusable) = (known.is_none(), known.and_then(|(_, bytes)| bytes).filter(is_clean));
        let is_promising = is_new || reusable.is_some();
        let bytes = reusable.map_or_else(|| inbox.open(object)?.load().map(Arc::new), Ok)?;
        if object.size >= WORTH_KEEPING_BYTES && bytes.first() == Some(&SENT) {
            keep(&mut self.mapped, (object.id, is_promising.then(|| bytes.clone())));
        }
        Ok(bytes)
    }
}

fn keep<T>(kept: &mut VecDeque<T>, latest: T) {
    if kept.len() == KEPT {
        kept.pop_front();
    }
    kept.push_back(latest);
}
