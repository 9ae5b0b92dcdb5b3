//! Memory mappings. All of this crate's `unsafe` is here.

use std::{fs::File, io, ops::Deref, ptr::NonNull, sync::Mutex};

use memmap2::{MmapMut, MmapOptions};

/// Bytes that belong to this process alone, and stay where they are.
pub struct PrivateCopy {
    bytes: NonNull<[u8]>,
    _owner: Owner,
    /// Another mapping of the same bytes, since the file may be closed before one is wanted.
    spare: Mutex<Option<Box<Self>>>,
}

#[allow(dead_code, reason = "held only to be dropped")]
enum Owner {
    Heap(Vec<u8>),
    Mapped(MmapMut),
}

// SAFETY: the pointer is into memory that `_owner` owns, and both kinds of owner are `Send` and `Sync`.
unsafe impl Send for PrivateCopy {}
// SAFETY: as above.
unsafe impl Sync for PrivateCopy {}

impl PrivateCopy {
    pub(crate) fn map(sealed: &File) -> io::Result<Self> {
        // SAFETY: the file is sealed, or known to this process alone, so nothing changes or shortens it.
        let mut map = unsafe { MmapOptions::new().no_reserve_swap().map_copy(sealed)? };
        Ok(Self { bytes: NonNull::from(&mut *map), _owner: Owner::Mapped(map), spare: Mutex::default() })
    }

    pub(crate) fn with_spare(self, spare: Self) -> Self {
        Self { spare: Mutex::new(Some(Box::new(spare))), ..self }
    }

    /// The same bytes, which can be written without changing these.
    pub fn duplicate(&self) -> Self {
        let spare = self.spare.lock().ok().and_then(|mut spare| spare.take());
        spare.map_or_else(|| self.to_vec().into(), |spare| *spare)
    }

    /// For lending the bytes to code that may write to them, such as an array in Python.
    pub fn as_ptr(&self) -> NonNull<[u8]> {
        self.bytes
    }
}

impl From<Vec<u8>> for PrivateCopy {
    fn from(mut bytes: Vec<u8>) -> Self {
        Self { bytes: NonNull::from(&mut *bytes), _owner: Owner::Heap(bytes), spare: Mutex::default() }
    }
}

impl Deref for PrivateCopy {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the owner keeps the memory alive and in place. Writing through `as_ptr` is itself unsafe.
        unsafe { self.bytes.as_ref() }
    }
}

#[cfg(target_os = "linux")]
pub(crate) use shared::{Shared, write_through_mapping};

#[cfg(target_os = "linux")]
mod shared {
    use std::{fs::File, io, sync::atomic::AtomicU64};

    use memmap2::{Advice, MmapOptions, MmapRaw};

    /// The file must be long enough already. It fails on kernels before 5.14.
    pub(crate) fn write_through_mapping(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        let map = MmapOptions::new().offset(offset).len(bytes.len()).map_raw(file)?;
        // With the pages in place, a lack of memory is an error here and not a signal below.
        map.advise(Advice::PopulateWrite)?;
        Shared(map).write(0, bytes);
        Ok(())
    }

    /// Memory that another process reads and writes too. No reference to its plain bytes is ever made.
    pub(crate) struct Shared(MmapRaw);

    impl Shared {
        pub fn map(file: &File) -> io::Result<Self> {
            MmapRaw::map_raw(file).map(Self)
        }

        fn at(&self, offset: usize, length: usize) -> *mut u8 {
            assert!(offset.checked_add(length).is_some_and(|end| end <= self.0.len()));
            self.0.as_mut_ptr().wrapping_add(offset)
        }

        pub fn word(&self, offset: usize) -> &AtomicU64 {
            assert!(offset.is_multiple_of(8));
            // SAFETY: it is in bounds and aligned, lives as long as the mapping, and is only ever used atomically.
            unsafe { AtomicU64::from_ptr(self.at(offset, 8).cast()) }
        }

        pub fn write(&self, offset: usize, bytes: &[u8]) {
            // SAFETY: the range is in bounds, and `bytes` cannot lie in the mapping.
            unsafe { self.at(offset, bytes.len()).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
        }

        pub fn read(&self, offset: usize, bytes: &mut [u8]) {
            // SAFETY: as in `write`.
            unsafe { self.at(offset, bytes.len()).copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len()) }
        }
    }
}
