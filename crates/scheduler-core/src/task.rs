//! What the scheduler remembers of a task.

use std::{cell::Cell, rc::Rc, sync::Arc, time::Duration};

use rustc_hash::FxHashMap;
use scaler_protocol::{ClientId, Detail, Ending, Input, PeerId, RunId, Spec, TaskId, Value};

use crate::statistics::Tally;

/// A tenant gets no more workers while its clients have this much of their results still to take.
const UNREAD_LIMIT_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct TaskKey {
    pub client: ClientId,
    pub task: TaskId,
}

pub(crate) struct Entry {
    pub group: Rc<Group>,
    pub state: State,
    /// Its arguments, and once it is done, its result.
    pub value: Value,
    /// Absent from the many tasks that read nothing and are read by none.
    pub links: Option<Box<Links>>,
    /// Its client has not released it.
    pub held: bool,
    pub silent: bool,
    pub derived: bool,
    pub times_raised: u32,
    pub times_crashed: u32,
}

#[derive(Debug)]
pub(crate) enum State {
    /// For this many of its inputs.
    Waiting(u32),
    /// To be tried again at this time.
    Delayed(Duration),
    Ready,
    Assigned(PeerId, RunId),
    Done(Done),
}

#[derive(Debug)]
pub(crate) struct Done {
    pub ending: Ending,
    pub detail: Option<Arc<Detail>>,
    /// The manager that made the result, which has it in its cache.
    pub home: Option<PeerId>,
    /// What it counts towards its tenant's unread results until it is released.
    pub unread_bytes: u32,
}

#[derive(Default)]
pub(crate) struct Links {
    pub inputs: Vec<Input>,
    /// The tasks to tell when this one is done.
    pub readers: Vec<TaskId>,
    pub unfinished_readers: u32,
}

impl Entry {
    pub fn is_done(&self) -> bool {
        matches!(self.state, State::Done(_))
    }

    pub fn is_wanted(&self) -> bool {
        self.held || self.links.as_ref().is_some_and(|links| links.unfinished_readers > 0)
    }

    pub fn inputs(&self) -> &[Input] {
        self.links.as_ref().map_or(&[], |links| &links.inputs)
    }
}

/// A spec, with the counters that its tasks touch looked up once.
pub(crate) struct Group {
    pub spec: Arc<Spec>,
    pub tenant: Rc<Tenant>,
    pub function: Rc<Tally>,
    pub graph: Option<Rc<Tally>>,
}

impl Group {
    pub fn tallies(&self) -> impl Iterator<Item = &Rc<Tally>> {
        std::iter::once(&self.function).chain(&self.graph)
    }
}

/// A client together with the clients of its nested tasks.
#[derive(Default)]
pub(crate) struct Tenant {
    pub assigned: Cell<u64>,
    pub unread_bytes: Cell<u64>,
}

impl Tenant {
    pub fn is_paused(&self) -> bool {
        self.unread_bytes.get() > UNREAD_LIMIT_BYTES
    }
}

#[derive(Default)]
pub(crate) struct Tenants(FxHashMap<ClientId, Rc<Tenant>>);

impl Tenants {
    pub fn get(&mut self, id: ClientId) -> Rc<Tenant> {
        self.0.entry(id).or_default().clone()
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClientId, &Tenant)> {
        self.0.iter().map(|(id, tenant)| (*id, &**tenant))
    }

    pub fn prune(&mut self) {
        self.0.retain(|_, tenant| Rc::strong_count(tenant) > 1);
    }
}
