//! Where the server keeps bytes: in shared memory up to its limit, then on disk.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt, path::PathBuf};

use scaler_protocol::{Chunk, Have, Object, human_bytes};
use scaler_shared_memory::{Draft, Segment};

use crate::{
    spill::Spill,
    transfer::{self, Content},
};

/// How much the server may hold.
#[derive(Clone, Debug)]
pub struct Limits {
    pub memory_bytes: u64,
    /// Each object in memory takes a file descriptor.
    pub memory_objects: u64,
    pub spill_directory: PathBuf,
    pub spill_bytes: Option<u64>,
}

/// The room that one object has. It must be given back with [`Shelves::free`].
pub(crate) struct Place {
    pub object: Object,
    kind: Kind,
}

enum Kind {
    Filling(Draft),
    Memory(Segment),
    Disk(Range<u64>),
    Spoilt,
}

impl Place {
    pub fn is_whole(&self) -> bool {
        matches!(self.kind, Kind::Memory(_))
    }

    pub fn is_spilled(&self) -> bool {
        matches!(self.kind, Kind::Disk(_))
    }
}

pub(crate) struct Shelves {
    pub limits: Limits,
    pub memory_bytes: u64,
    pub spilled_bytes: u64,
    memory_objects: u64,
    spill: Option<Spill>,
}

impl Shelves {
    pub fn new(limits: Limits) -> Self {
        Self { limits, memory_bytes: 0, spilled_bytes: 0, memory_objects: 0, spill: None }
    }

    /// Makes room for an offered object, or says why there is none.
    pub fn reserve(&mut self, have: &Have) -> Result<Place, String> {
        let object = have.object;
        if self.memory_bytes.saturating_add(object.size) <= self.limits.memory_bytes
            && self.memory_objects < self.limits.memory_objects
            && let Some(kind) =
                transfer::open_shared(have).map(Kind::Memory).or_else(|| Draft::new(object.id).ok().map(Kind::Filling))
        {
            self.memory_bytes += object.size;
            self.memory_objects += 1;
            return Ok(Place { object, kind });
        }
        if let Some(limit) = self.limits.spill_bytes.filter(|limit| object.size > limit - self.spilled_bytes) {
            return Err(format!(
                "object storage has no room for {}: it may hold {} in memory and {} on disk; free some objects, or \
                 raise --storage-memory-limit or --spill-limit",
                human_bytes(object.size),
                human_bytes(self.limits.memory_bytes),
                human_bytes(limit)
            ));
        }
        let extent = self.allocate_on_disk(object.size).map_err(|error| self.cannot_spill(&error))?;
        self.spilled_bytes += object.size;
        Ok(Place { object, kind: Kind::Disk(extent) })
    }

    fn allocate_on_disk(&mut self, size: u64) -> io::Result<Range<u64>> {
        match &mut self.spill {
            Some(spill) => spill.allocate(size),
            None => {
                let directory = &self.limits.spill_directory;
                tracing::info!("object storage is spilling to {}", directory.display());
                self.spill.insert(Spill::create(directory)?).allocate(size)
            }
        }
    }

    fn cannot_spill(&self, error: &io::Error) -> String {
        format!(
            "object storage is past its memory limit and cannot spill to {}: {error}; free some objects or disk, or \
             change --spill-directory",
            self.limits.spill_directory.display()
        )
    }

    pub fn write(&self, place: &mut Place, chunk: &Chunk) -> Result<(), String> {
        match (&mut place.kind, &self.spill) {
            (Kind::Filling(draft), _) => draft.append(&chunk.data).map_err(out_of_memory),
            (Kind::Disk(extent), Some(spill)) => {
                let written = spill.file.write_all_at(&chunk.data, extent.start + chunk.offset);
                written.map_err(|error| self.cannot_spill(&error))
            }
            _ => Ok(()),
        }
    }

    pub fn seal(place: &mut Place) -> Result<(), String> {
        place.kind = match std::mem::replace(&mut place.kind, Kind::Spoilt) {
            Kind::Filling(draft) => Kind::Memory(draft.seal().map_err(out_of_memory)?),
            whole => whole,
        };
        Ok(())
    }

    pub fn free(&mut self, place: Place) {
        if let (Kind::Disk(extent), Some(spill)) = (place.kind, &mut self.spill) {
            spill.free(extent);
            self.spilled_bytes -= place.object.size;
        } else {
            self.memory_bytes -= place.object.size;
            self.memory_objects -= 1;
        }
    }

    pub fn content<'a>(&'a self, place: &'a Place) -> impl Content {
        Shelved { place, spill: self.spill.as_ref().map(|spill| &spill.file) }
    }
}

fn out_of_memory(error: io::Error) -> String {
    format!("object storage cannot write to memory: {error}; lower --storage-memory-limit so that it spills sooner")
}

struct Shelved<'a> {
    place: &'a Place,
    spill: Option<&'a File>,
}

impl Content for Shelved<'_> {
    fn object(&self) -> Object {
        self.place.object
    }

    fn path(&self) -> Option<String> {
        if let Kind::Memory(segment) = &self.place.kind { segment.path() } else { None }
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match (&self.place.kind, self.spill) {
            (Kind::Memory(segment), _) => segment.read_at(buffer, offset),
            (Kind::Disk(extent), Some(file)) => file.read_exact_at(buffer, extent.start.saturating_add(offset)),
            _ => Err(io::ErrorKind::NotFound.into()),
        }
    }
}
