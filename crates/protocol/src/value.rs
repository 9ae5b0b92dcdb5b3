//! Opaque bytes, carried inline or named in object storage.

use std::{fmt, ops::Deref, sync::Arc};

use crate::Object;

const SMALL: usize = 30;

/// Immutable bytes that are cheap to clone. The smallest need no allocation.
#[derive(Clone)]
pub struct Blob(Representation);

#[derive(Clone)]
enum Representation {
    Small(u8, [u8; SMALL]),
    Shared(Arc<[u8]>),
}

impl Default for Blob {
    fn default() -> Self {
        Self(Representation::Small(0, [0; SMALL]))
    }
}

impl From<&[u8]> for Blob {
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        if bytes.len() > SMALL {
            return Self(Representation::Shared(bytes.into()));
        }
        let mut small = [0; SMALL];
        small[..bytes.len()].copy_from_slice(bytes);
        Self(Representation::Small(bytes.len() as u8, small))
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Representation::Small(length, bytes) => &bytes[..usize::from(*length)],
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
    #[inline]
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
