//! A graph, which is kept whole until its last output arrives.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use scaler_protocol::{Ending, TaskId};

use crate::{Call, Slot, Source};

/// Calls with consecutive ids, each after those that it reads.
pub struct Graph {
    pub first: TaskId,
    pub calls: Vec<Call>,
    /// For the calls whose results are wanted.
    pub outputs: Vec<Arc<Slot>>,
}

impl Graph {
    /// The outputs that have ended and need never run again, by index: those that failed, and those that came from
    /// no hidden node.
    pub(super) fn delivered(&self) -> FxHashMap<usize, Arc<Slot>> {
        let ended = self.outputs.iter().filter(|slot| slot.get().is_some());
        let mut ended: Vec<_> = ended.map(|slot| ((slot.id.0 - self.first.0) as usize, slot)).collect();
        ended.sort_unstable_by_key(|(index, _)| *index);
        let mut delivered = FxHashMap::default();
        for (index, slot) in ended {
            let has_failed = slot.get().is_some_and(|finished| finished.outcome.ending != Ending::Returned);
            if has_failed || self.calls[index].nodes().all(|node| delivered.contains_key(&node)) {
                delivered.insert(index, slot.clone());
            }
        }
        delivered
    }
}

impl Call {
    pub(super) fn nodes(&self) -> impl Iterator<Item = usize> {
        self.inputs.iter().filter_map(|source| if let Source::Node(index) = source { Some(*index) } else { None })
    }

    /// The same call, reading these nodes from their slots.
    pub(super) fn reading(&self, delivered: &FxHashMap<usize, Arc<Slot>>) -> Self {
        let inputs = self.inputs.iter().map(|source| match source {
            Source::Node(index) if delivered.contains_key(index) => Source::Future(delivered[index].clone()),
            other => other.clone(),
        });
        Self { function: self.function.clone(), arguments: self.arguments.clone(), inputs: inputs.collect() }
    }
}
