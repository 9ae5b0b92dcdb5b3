//! Tells whether a mapping can serve again, which spares faulting its pages in afresh.

use std::{fs::File, io, os::unix::fs::FileExt};

use crate::PrivateCopy;

// The bits of an entry of /proc/self/pagemap.
const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const OF_A_FILE: u64 = 1 << 61;
/// Checking a page costs about this much less than mapping one.
const CHECKS_PER_FAULT: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wear {
    /// Read, and never written.
    Clean,
    /// Never written, and so little read that a new mapping costs less than this check.
    BarelyUsed,
    Written,
}

impl PrivateCopy {
    /// Bytes on the heap count as written.
    pub fn wear(&self) -> io::Result<Wear> {
        let page_bytes = rustix::param::page_size();
        let (first, pages) = (self.as_ptr().addr().get() / page_bytes, self.len().div_ceil(page_bytes));
        let (map, mut buffer, mut present) = (File::open("/proc/self/pagemap")?, vec![0; 64 << 10], 0);
        for start in (0..pages).step_by(buffer.len() / 8) {
            let length = (8 * (pages - start)).min(buffer.len());
            map.read_exact_at(&mut buffer[..length], 8 * (first + start) as u64)?;
            for entry in buffer[..length].as_chunks().0.iter().map(|bytes| u64::from_ne_bytes(*bytes)) {
                if entry & (PRESENT | SWAPPED) != 0 && entry & OF_A_FILE == 0 {
                    return Ok(Wear::Written);
                }
                present += usize::from(entry & PRESENT != 0);
            }
        }
        Ok(if present * CHECKS_PER_FAULT > pages { Wear::Clean } else { Wear::BarelyUsed })
    }
}
