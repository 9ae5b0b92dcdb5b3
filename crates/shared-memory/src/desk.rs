//! What a manager and one worker share: a cursor over the tasks offered, and a ring for the worker's reports.
//!
//! Offered tasks are numbered from 0. The worker claims each by moving the cursor past it. The manager takes back all
//! that are unclaimed by moving the cursor past them all, which works even if the worker is stuck or dead.

use std::{
    fs::File,
    io,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use rustix::fs::{SealFlags, fcntl_add_seals};

use crate::{mapping::Shared, platform};

// The words that each side writes often have their own cache line.
const CURSOR: usize = 0;
const WRITTEN: usize = 8;
const READ: usize = 64;
const POLLED: usize = 72;
const OFFERED: usize = 80;
const LOW_WATER: usize = 88;
const RING: usize = 128;
const RING_BYTES: usize = 256 << 10;

pub struct Desk(Shared);

impl Desk {
    /// A new desk, and the file by which the worker opens it.
    pub fn create() -> io::Result<(Self, File)> {
        let file = platform::create("scaler-desk")?;
        file.set_len((RING + RING_BYTES) as u64)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW)?;
        Ok((Self::open(&file)?, file))
    }

    pub fn open(file: &File) -> io::Result<Self> {
        Shared::map(file).map(Self)
    }

    fn word(&self, offset: usize) -> &AtomicU64 {
        self.0.word(offset)
    }

    /// Whether the worker may run this task. If not, it has been taken back.
    pub fn claim(&self, number: u64) -> bool {
        self.word(CURSOR).compare_exchange(number, number + 1, SeqCst, SeqCst).is_ok()
    }

    /// Takes back the unclaimed tasks before `end`, and returns the number of the first.
    pub fn retract(&self, end: u64) -> u64 {
        self.word(CURSOR).swap(end, SeqCst)
    }

    /// Notes that the tasks before `end` have been offered, of which `unfinished` are yet to be reported on.
    pub fn set_offered(&self, end: u64, unfinished: u64) {
        self.word(LOW_WATER).store(end - unfinished / 2, SeqCst);
        self.word(OFFERED).store(end, SeqCst);
    }

    /// Whether a worker that has finished the tasks before `next` should wake the manager. One that polls needs
    /// waking only when half of the queue is left, and when none is.
    pub fn needs_waking(&self, next: u64) -> bool {
        self.word(POLLED).load(SeqCst) == 0
            || next >= self.word(OFFERED).load(SeqCst)
            || next == self.word(LOW_WATER).load(SeqCst)
    }

    /// After turning this off, the manager must read once more.
    pub fn set_polled(&self, polled: bool) {
        self.word(POLLED).store(polled.into(), SeqCst);
    }

    /// Adds the bytes whole, or returns false if they do not fit yet. For one writer at a time.
    pub fn write(&self, bytes: &[u8]) -> bool {
        let written = self.word(WRITTEN).load(SeqCst);
        let used = written.wrapping_sub(self.word(READ).load(SeqCst)) as usize;
        if bytes.len() > RING_BYTES.saturating_sub(used) {
            return false;
        }
        let start = written as usize % RING_BYTES;
        let (first, wrapped) = bytes.split_at(bytes.len().min(RING_BYTES - start));
        self.0.write(RING + start, first);
        self.0.write(RING, wrapped);
        self.word(WRITTEN).store(written.wrapping_add(bytes.len() as u64), SeqCst);
        true
    }

    /// Replaces `bytes` with all that was written since the last call.
    pub fn read(&self, bytes: &mut Vec<u8>) {
        let (read, written) = (self.word(READ).load(SeqCst), self.word(WRITTEN).load(SeqCst));
        let length = RING_BYTES.min(written.wrapping_sub(read) as usize);
        bytes.resize(length, 0);
        let start = read as usize % RING_BYTES;
        let (first, wrapped) = bytes.split_at_mut(length.min(RING_BYTES - start));
        self.0.read(RING + start, first);
        self.0.read(RING, wrapped);
        self.word(READ).store(written, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn both_sides() -> (Desk, Desk) {
        let (manager, file) = Desk::create().unwrap();
        (manager, Desk::open(&file).unwrap())
    }

    #[test]
    fn a_task_is_claimed_or_taken_back_but_never_both() {
        let (manager, worker) = both_sides();
        assert!(worker.claim(0));

        assert_eq!(manager.retract(3), 1);

        assert_eq!([1, 2, 3].map(|number| worker.claim(number)), [false, false, true]);
    }

    #[test]
    fn reports_arrive_whole_across_the_end_of_the_ring() {
        let (manager, worker) = both_sides();
        let mut read = Vec::new();
        for round in 0..10 {
            let report: Vec<u8> = (0..150_001u32).map(|index| (index * 7 + round) as u8).collect();
            assert!(worker.write(&report));
            assert!(!worker.write(&report));
            manager.read(&mut read);
            assert_eq!(read, report);
        }
    }
}
