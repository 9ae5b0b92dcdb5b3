//! Opaque bytes, carried inline or named in object storage.

use std::{fmt, ops::Deref, sync::Arc};

use crate::Object;

const SMALL: usize = 24;

/// Immutable bytes that are cheap to clone. The smallest need no allocation.
#[derive(Clone)]
pub struct Blob(Representation);

#[derive(Clone)]
enum Representation {
    Small(u32, Words),
    Shared(Arc<[u8]>),
}

/// Whole words stay in registers as a blob is made and moved. Bytes would go through the stack, which stalls.
#[derive(Clone, Default)]
#[repr(align(8))]
struct Words([u8; SMALL]);

impl Default for Blob {
    fn default() -> Self {
        Self(Representation::Small(0, Words::default()))
    }
}

impl From<&[u8]> for Blob {
    #[inline(always)]
    fn from(bytes: &[u8]) -> Self {
        if bytes.len() > SMALL {
            return Self(Representation::Shared(bytes.into()));
        }
        let mut small = [0; SMALL];
        for (part, start) in small.chunks_mut(8).zip([0, 8, 16]) {
            part.copy_from_slice(&first_word(bytes.get(start..).unwrap_or_default()).to_le_bytes());
        }
        Self(Representation::Small(bytes.len() as u32, Words(small)))
    }
}

/// The first eight bytes, with zeros for those that are missing.
#[inline(always)]
fn first_word(bytes: &[u8]) -> u64 {
    if let Some(word) = bytes.first_chunk() {
        return u64::from_le_bytes(*word);
    }
    if let (Some(low), Some(high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        return u64::from(u32::from_le_bytes(*low)) | u64::from(u32::from_le_bytes(*high)) << (8 * (bytes.len() - 4));
    }
    bytes.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte))
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Representation::Small(length, Words(bytes)) => &bytes[..*length as usize],
            Representation::Shared(bytes) => bytes,
        }
    }
}

impl PartialEq for Blob {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "b\"{}\"", self[..self.len().min(64)].escape_ascii())
    }
}

/// A function, an argument list or a result.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Inline(Blob),
    Stored(Object),
}

impl Default for Value {
    fn default() -> Self {
        Self::Inline(Blob::default())
    }
}

impl From<&[u8]> for Value {
    #[inline(always)]
    fn from(bytes: &[u8]) -> Self {
        Self::Inline(bytes.into())
    }
}

impl Value {
    /// The bytes that travel with it: none if it is stored.
    #[inline]
    pub fn inline(&self) -> &[u8] {
        match self {
            Self::Inline(blob) => blob,
            Self::Stored(_) => &[],
        }
    }

    #[inline]
    pub fn object(&self) -> Option<Object> {
        match self {
            Self::Inline(_) => None,
            Self::Stored(object) => Some(*object),
        }
    }

    /// Its length, wherever it is.
    #[inline]
    pub fn size(&self) -> u64 {
        self.object().map_or(self.inline().len() as u64, |object| object.size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blob_of_any_length_holds_its_bytes() {
        let bytes: Vec<u8> = (200..=255).collect();
        for length in 0..bytes.len() {
            assert_eq!(*Blob::from(&bytes[..length]), bytes[..length]);
        }
    }
}
