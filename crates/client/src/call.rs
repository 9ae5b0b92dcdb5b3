//! What a caller submits.

use std::sync::Arc;

use scaler_protocol::{Blob, Object, Spec, Value};

use crate::{Slot, Upload};

/// Bytes for a task to read.
#[derive(Clone)]
pub enum Payload {
    Inline(Blob),
    Own(Arc<Upload>),
    /// An object that another client holds, so that this one cannot send it again.
    Foreign(Object),
}

impl Payload {
    #[inline]
    pub fn value(&self) -> Value {
        match self {
            Self::Inline(blob) => Value::Inline(blob.clone()),
            Self::Own(upload) => Value::Stored(upload.object),
            Self::Foreign(object) => Value::Stored(*object),
        }
    }

    #[inline]
    pub fn size(&self) -> u64 {
        match self {
            Self::Inline(blob) => blob.len() as u64,
            Self::Own(upload) => upload.object.size,
            Self::Foreign(object) => object.size,
        }
    }
}

/// A spec, which keeps the objects that it names.
pub struct Function {
    pub spec: Arc<Spec>,
    pub(crate) stored: Vec<Payload>,
}

impl Function {
    pub fn new(spec: Spec, function: &Payload, modules: &Payload) -> Self {
        let stored = [function, modules].into_iter().filter(|payload| !matches!(payload, Payload::Inline(_)));
        let spec = Arc::new(Spec { function: function.value(), modules: modules.value(), ..spec });
        Self { spec, stored: stored.cloned().collect() }
    }
}

/// Where one of a call's inputs comes from.
#[derive(Clone)]
pub enum Source {
    Value(Payload),
    /// A task that the same client submitted earlier.
    Future(Arc<Slot>),
    /// An earlier call of the same graph, by its index.
    Node(usize),
}

pub struct Call {
    pub function: Arc<Function>,
    pub arguments: Payload,
    pub inputs: Vec<Source>,
}

impl Call {
    pub(crate) fn payloads(&self) -> impl Iterator<Item = &Payload> {
        let inputs = self.inputs.iter().filter_map(|source| match source {
            Source::Value(payload) => Some(payload),
            _ => None,
        });
        std::iter::once(&self.arguments).chain(inputs).chain(&self.function.stored)
    }

    /// Whether it carries all that it needs within itself.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        matches!(self.arguments, Payload::Inline(_)) && self.inputs.is_empty() && self.function.stored.is_empty()
    }
}
