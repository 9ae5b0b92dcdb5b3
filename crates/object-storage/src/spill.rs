//! One unlinked file for the objects that do not fit in memory. No kill can leave it behind.

use std::{collections::BTreeMap, fs::File, io, ops::Range, path::Path};

use rustix::fs::{FallocateFlags, fallocate};

/// Extents start on a block, so that freeing one returns all of its disk.
const BLOCK_BYTES: u64 = 4096;

pub(crate) struct Spill {
    pub file: File,
    /// Unused stretches before `end`: length by start.
    holes: BTreeMap<u64, u64>,
    end: u64,
}

impl Spill {
    pub fn create(directory: &Path) -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile_in(directory)?, holes: BTreeMap::new(), end: 0 })
    }

    pub fn allocate(&mut self, size: u64) -> io::Result<Range<u64>> {
        let too_large = || io::Error::from(io::ErrorKind::FileTooLarge);
        let length = size.max(1).checked_next_multiple_of(BLOCK_BYTES).ok_or_else(too_large)?;
        if let Some((&start, &hole)) = self.holes.iter().find(|(_, hole)| **hole >= length) {
            self.holes.remove(&start);
            self.holes.extend((hole > length).then_some((start + length, hole - length)));
            return Ok(start..start + length);
        }
        let start = self.end;
        self.end = start.checked_add(length).ok_or_else(too_large)?;
        Ok(start..self.end)
    }

    pub fn free(&mut self, Range { mut start, mut end }: Range<u64>) {
        // A file system that cannot punch holes keeps the blocks, which the next object reuses.
        let _ = fallocate(&self.file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, start, end - start);
        end += self.holes.remove(&end).unwrap_or(0);
        if let Some((&before, _)) = self.holes.range(..start).next_back().filter(|(at, hole)| *at + *hole == start) {
            self.holes.remove(&before);
            start = before;
        }
        if end == self.end {
            self.end = start;
        } else {
            self.holes.insert(start, end - start);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn freed_neighbours_merge_and_are_reused() {
        let mut spill = Spill::create(&std::env::temp_dir()).unwrap();
        let [a, b, c] = [1, 5000, 1].map(|size| spill.allocate(size).unwrap());
        spill.free(a);
        spill.free(b);

        let merged = spill.allocate(3 * BLOCK_BYTES).unwrap();
        assert_eq!(merged, 0..3 * BLOCK_BYTES);

        spill.free(merged);
        spill.free(c);
        assert_eq!((spill.end, spill.holes.len()), (0, 0));
    }
}
