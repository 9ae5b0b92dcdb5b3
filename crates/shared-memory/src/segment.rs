//! An object's bytes, written once and then shared.

use std::{
    fs::File,
    io::{self, Write},
};

use scaler_protocol::{Object, ObjectId};

use crate::{PrivateCopy, platform};

/// Below this, reading costs less than the page faults of a mapping, and a process may have only so many mappings.
const MAPPED_BYTES: u64 = 512 << 10;
/// From this size on, a second thread helps to write an object.
#[cfg(target_os = "linux")]
const TWO_THREAD_BYTES: u64 = 32 << 20;

/// An object that is being written. Nobody else can see it.
pub struct Draft(Segment);

impl Draft {
    pub fn new(id: ObjectId) -> io::Result<Self> {
        Ok(Self(Segment { file: platform::create(&name_of(id))?, object: Object { id, size: 0 } }))
    }

    pub fn size(&self) -> u64 {
        self.0.object.size
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.file.write_all(bytes)?;
        self.0.object.size += bytes.len() as u64;
        Ok(())
    }

    pub fn seal(self) -> io::Result<Segment> {
        platform::seal(&self.0.file)?;
        Ok(self.0)
    }
}

/// An object whose bytes no process can change. It holds one file descriptor.
#[derive(Debug)]
pub struct Segment {
    file: File,
    object: Object,
}

impl Segment {
    /// A new object with these parts, one after another.
    pub fn of(parts: &[&[u8]]) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        if let size @ TWO_THREAD_BYTES.. = parts.iter().map(|part| part.len() as u64).sum() {
            let mut draft = Draft::new(ObjectId::fresh())?;
            crate::filling::fill(&draft.0.file, parts)?;
            draft.0.object.size = size;
            // It cannot be sealed if a child that was forked meanwhile has one of the mappings.
            if let Ok(segment) = draft.seal() {
                return Ok(segment);
            }
        }
        let mut draft = Draft::new(ObjectId::fresh())?;
        parts.iter().try_for_each(|part| draft.append(part))?;
        draft.seal()
    }

    /// Opens what another process offered as its [`path`](Self::path).
    pub fn open(path: &str, object: Object) -> io::Result<Self> {
        Self::from_file(platform::open(path, &name_of(object.id))?, object)
    }

    /// Takes over a file that another process passed.
    pub fn from_file(file: File, object: Object) -> io::Result<Self> {
        if !platform::is_sealed(&file) || file.metadata()?.len() != object.size {
            return Err(io::Error::other(format!("the shared memory of object {} is not whole", object.id)));
        }
        Ok(Self { file, object })
    }

    pub fn object(&self) -> Object {
        self.object
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// How this user's other processes on this machine open it, for as long as it exists here.
    pub fn path(&self) -> Option<String> {
        platform::path_of(&self.file)
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        platform::read_at(&self.file, buffer, offset)
    }

    /// The bytes, to read and write in private. Large ones are copied only where they are written.
    pub fn load(&self) -> io::Result<PrivateCopy> {
        if self.object.size >= MAPPED_BYTES {
            return PrivateCopy::map(&self.file);
        }
        let mut bytes = vec![0; self.object.size as usize];
        self.read_at(&mut bytes, 0)?;
        Ok(bytes.into())
    }

    /// As [`load`](Self::load), and the first [`duplicate`](PrivateCopy::duplicate) copies nothing either.
    pub fn load_with_spare(&self) -> io::Result<PrivateCopy> {
        let bytes = self.load()?;
        Ok(if self.object.size >= MAPPED_BYTES { bytes.with_spare(self.load()?) } else { bytes })
    }
}

fn name_of(id: ObjectId) -> String {
    format!("scaler-{id}")
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_segment_opens_by_its_path_only_as_the_object_that_it_is() {
        let segment = Segment::of(&[b"ab", b"c"]).unwrap();
        let path = segment.path().unwrap();

        assert_eq!(&*Segment::open(&path, segment.object()).unwrap().load().unwrap(), b"abc");
        assert!(Segment::open(&path, Object { id: ObjectId::fresh(), size: 3 }).is_err());
        assert!(Segment::open(&path, Object { size: 4, ..segment.object() }).is_err());
    }

    #[test]
    fn parts_that_two_threads_write_arrive_in_order_and_sealed() {
        let large = (0..251).collect::<Vec<u8>>().repeat(TWO_THREAD_BYTES as usize / 400);
        let parts: [&[u8]; 5] = [b"odd", &large, b"", &large[7..], b"end"];

        let segment = Segment::of(&parts).unwrap();

        assert!(*Segment::open(&segment.path().unwrap(), segment.object()).unwrap().load().unwrap() == parts.concat());
    }

    #[test]
    fn every_duplicate_has_the_same_bytes_in_memory_of_its_own() {
        for size in [3, MAPPED_BYTES as usize] {
            let content = vec![7; size];
            let original = Segment::of(&[&content]).unwrap().load_with_spare().unwrap();

            for duplicate in [original.duplicate(), original.duplicate()] {
                assert!(*duplicate == content);
                assert_ne!(duplicate.as_ptr(), original.as_ptr());
            }
        }
    }

    #[test]
    fn a_sealed_segment_cannot_be_written() {
        assert!(Segment::of(&[b"abc"]).unwrap().file().write_all(b"x").is_err());
    }
}
