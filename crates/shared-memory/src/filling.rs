//! Fills a large file from two threads. Most of the time goes on getting fresh pages, which two can do at once.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use crate::mapping::write_through_mapping;

const PIECE_BYTES: usize = 2 << 20;

/// Writes the parts one after another into an empty file that nobody else has.
pub(crate) fn fill(file: &File, parts: &[&[u8]]) -> io::Result<()> {
    let (mut pieces, mut size) = (Vec::new(), 0);
    for piece in parts.iter().flat_map(|part| part.chunks(PIECE_BYTES)) {
        pieces.push((piece, size));
        size += piece.len() as u64;
    }
    file.set_len(size)?;
    let next = AtomicUsize::new(0);
    let untaken = || std::iter::from_fn(|| pieces.get(next.fetch_add(1, Relaxed)).copied());
    // Writes to one file take turns, so the second thread goes through mappings, which cost a little more.
    let help = || {
        untaken().try_for_each(|(piece, offset)| {
            write_through_mapping(file, piece, offset).or_else(|_| file.write_all_at(piece, offset))
        })
    };
    thread::scope(|scope| {
        let helper = thread::Builder::new().spawn_scoped(scope, help);
        untaken().try_for_each(|(piece, offset)| file.write_all_at(piece, offset))?;
        helper.map_or(Ok(()), |helper| helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
