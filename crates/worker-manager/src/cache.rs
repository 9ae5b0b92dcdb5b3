//! This machine's copies of stored objects, which all of its workers map.

use std::{collections::BTreeMap, sync::Arc};

use rustc_hash::FxHashMap;
use scaler_protocol::{Object, ObjectId};
use scaler_shared_memory::Segment;

/// Returning this much memory takes milliseconds, for which no task should wait.
const SLOW_TO_FREE_BYTES: u64 = 16 << 20;

struct Entry {
    size: u64,
    segment: Option<Arc<Segment>>,
    fetching: bool,
    pins: u64,
    /// Nobody will ask for it again, or nobody would say so.
    stale: bool,
    /// Its key in `unpinned`, while it is there.
    last_used: u64,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Presence {
    Here,
    Coming,
    /// The caller must fetch it.
    Absent,
}

pub(crate) struct Cache {
    limit_bytes: u64,
    limit_objects: usize,
    entries: FxHashMap<ObjectId, Entry>,
    /// Least recently used first.
    unpinned: BTreeMap<u64, ObjectId>,
    clock: u64,
    pub bytes: u64,
    pinned_bytes: u64,
}

impl Cache {
    pub fn new(limit_bytes: u64, limit_objects: usize) -> Self {
        let (entries, unpinned) = Default::default();
        Self { limit_bytes, limit_objects, entries, unpinned, clock: 0, bytes: 0, pinned_bytes: 0 }
    }

    pub fn get(&self, id: ObjectId) -> Option<&Arc<Segment>> {
        self.entries.get(&id)?.segment.as_ref()
    }

    pub fn has_room(&self) -> bool {
        self.pinned_bytes < self.limit_bytes && self.entries.len() - self.unpinned.len() < self.limit_objects
    }

    pub fn pin(&mut self, Object { id, size }: Object) -> Presence {
        let entry = self.entries.entry(id).or_insert_with(|| {
            self.bytes += size;
            Entry { size, segment: None, fetching: false, pins: 0, stale: false, last_used: 0 }
        });
        if entry.pins == 0 {
            self.unpinned.remove(&entry.last_used);
            self.pinned_bytes += entry.size;
        }
        entry.pins += 1;
        let presence = match entry.segment {
            Some(_) => Presence::Here,
            None if std::mem::replace(&mut entry.fetching, true) => Presence::Coming,
            None => Presence::Absent,
        };
        self.evict();
        presence
    }

    pub fn unpin(&mut self, id: ObjectId) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.pins -= 1;
        if entry.pins == 0 {
            self.pinned_bytes -= entry.size;
            self.shelve(id);
        }
    }

    /// A fetch has ended, with the object or without.
    pub fn fill(&mut self, id: ObjectId, segment: Option<Segment>) {
        if let Some(entry) = self.entries.get_mut(&id) {
            (entry.segment, entry.fetching) = (segment.map(Arc::new), false);
            self.shelve(id);
        }
    }

    /// Drops it as soon as no task needs it.
    pub fn forget(&mut self, id: ObjectId) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.stale = true;
            self.shelve(id);
        }
    }

    pub fn forget_all(&mut self) {
        self.entries.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.forget(id));
    }

    fn shelve(&mut self, id: ObjectId) {
        let Some(entry) = self.entries.get_mut(&id).filter(|entry| entry.pins == 0 && !entry.fetching) else { return };
        self.unpinned.remove(&entry.last_used);
        if entry.stale || entry.segment.is_none() {
            return self.remove(id);
        }
        self.clock += 1;
        entry.last_used = self.clock;
        self.unpinned.insert(self.clock, id);
        self.evict();
    }

    /// The latest stays even if it alone is past the limit, since the next task is likely to want it too.
    fn evict(&mut self) {
        while (self.bytes > self.limit_bytes || self.entries.len() > self.limit_objects)
            && self.entries.len() > 1
            && let Some((_, id)) = self.unpinned.pop_first()
        {
            self.remove(id);
        }
    }

    fn remove(&mut self, id: ObjectId) {
        let Some(entry) = self.entries.remove(&id) else { return };
        self.bytes -= entry.size;
        if entry.size >= SLOW_TO_FREE_BYTES {
            let _ = std::thread::Builder::new().spawn(move || drop(entry));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn used_once(cache: &mut Cache) -> Object {
        let segment = Segment::of(&[&[0; 10]]).unwrap();
        let object = segment.object();
        assert_eq!(cache.pin(object), Presence::Absent);
        cache.fill(object.id, Some(segment));
        cache.unpin(object.id);
        object
    }

    #[test]
    fn the_least_recently_used_object_goes_first_and_a_pinned_one_never() {
        let mut cache = Cache::new(30, 100);
        let [pinned, old, recent] = [(); 3].map(|()| used_once(&mut cache));
        assert_eq!(cache.pin(pinned), Presence::Here);
        cache.forget(pinned.id);

        used_once(&mut cache);

        assert_eq!([pinned, old, recent].map(|object| cache.get(object.id).is_some()), [true, false, true]);
        cache.unpin(pinned.id);
        assert_eq!(cache.bytes, 20);
    }
}
