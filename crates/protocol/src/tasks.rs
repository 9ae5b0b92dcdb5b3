//! Tasks, and the messages that move them: `protocol/tasks.capnp`.

use std::{fmt, sync::Arc};

pub use crate::schema::tasks_capnp::{Ending, Stance};
use crate::{
    ClientId, Decoder, Encoder, Object, ObjectId, RunId, TaskId, Value, human_bytes, limits,
    record::{Record, field, records},
    schema::tasks_capnp::task,
    truncated,
};

records! { tasks_capnp:
    /// A client introduces itself.
    Open { client: ClientId as scalar, retention_ms: u32 as scalar }
    /// The scheduler introduces itself.
    Opened { scheduler: ClientId as scalar, storage_address: String as text, retention_ms: u32 as scalar }
    /// Something that a task needs or a manager has. An amount of -1 is presence alone.
    #[derive(Eq, Hash, Ord, PartialOrd)]
    Capability { name: String as text, amount: i64 as scalar }
    /// What many tasks share: their function and options.
    #[derive(Default)]
    Spec {
        client: ClientId as scalar,
        tenant: ClientId as scalar,
        name: String as text,
        hash: Vec<u8> as data,
        function: Value as value,
        modules: Value as value,
        runtime: String as text,
        priority: i32 as scalar,
        depth: u16 as scalar,
        retries: u32 as scalar,
        crash_retries: u32 as scalar,
        timeout_ms: u64 as scalar,
        capabilities: Vec<Capability> as list,
        profile: bool as scalar,
        stream_output: bool as scalar,
        graph: TaskId as scalar,
        pool: String as text,
        resident: bool as scalar,
        origin: TaskId as scalar,
        retry_delay_ms: u32 as scalar,
        retry_backoff: f32 as scalar,
        retry_delay_max_ms: u32 as scalar,
    }
    /// Another task's result, or a value.
    #[derive(Default)]
    Input { task: TaskId as scalar, value: Value as value }
    /// Tasks on their way to a worker.
    Tasks { tasks: Vec<Task> as list }
    /// The rarer parts of an outcome.
    #[derive(Default)]
    Detail { text: String as text, cpu_ns: u64 as scalar, memory_peak_bytes: u64 as scalar }
    /// How a run or a task ended.
    Outcome {
        id: u64 as scalar,
        ending: Ending as choice,
        duration_ns: u64 as scalar,
        value: Value as value,
        detail: Option<Arc<Detail>> as optional,
        worker: u32 as scalar,
        manager: u32 as scalar,
        attempts: u16 as scalar,
    }
    /// What the number of a manager in outcomes stands for.
    ManagerName { manager: u32 as scalar, name: String as text }
    /// Outcomes on their way to a client.
    Results { outcomes: Vec<Outcome> as list }
    /// Stops tasks or runs.
    Cancel { ids: Vec<u64> as scalars }
    /// The client is done with these tasks.
    Release { ids: Vec<TaskId> as scalars }
    /// Text that a task printed.
    Output { id: u64 as scalar, stderr: bool as scalar, text: String as text, warning: bool as scalar }
    /// A warning for a client's user.
    Notice { text: String as text }
    /// Stops the cluster.
    Shutdown { refused: bool as scalar }
    /// A manager introduces itself.
    #[derive(Default)]
    Join {
        name: String as text,
        host: String as text,
        capabilities: Vec<Capability> as list,
        resources: Vec<Capability> as list,
        dynamic: bool as scalar,
        max_workers: u32 as scalar,
        held: Vec<Task> as list,
        queue_size: u32 as scalar,
        launched_by: String as text,
        pool: String as text,
        container: TaskId as scalar,
    }
    /// How much work a manager wants.
    #[derive(Copy, Default)]
    Capacity { slots: u32 as scalar, prefetch: u32 as scalar, draining: bool as scalar }
    /// A run has started, or changed its stance.
    Progress { run: RunId as scalar, worker: u32 as scalar, stance: Stance as choice }
    /// Asks for prefetched runs back.
    Recall { count: u32 as scalar }
    /// Runs that never started.
    Returned { ids: Vec<RunId> as scalars }
    /// The size that a dynamic manager should have.
    Scale { workers: u32 as scalar }
    /// Asks a launched manager to finish its tasks and exit.
    Retire { name: String as text }
}

/// One call of a function.
#[derive(Clone, Debug, PartialEq)]
pub struct Task {
    pub id: TaskId,
    pub run: RunId,
    pub spec: Arc<Spec>,
    pub silent: bool,
    pub derived: bool,
    pub arguments: Value,
    pub inputs: Vec<Input>,
}

impl Spec {
    /// The pool whose containers run it: none for a task that an ordinary manager does.
    #[inline]
    pub fn served_by(&self) -> &str {
        if self.resident { "" } else { &self.pool }
    }
}

impl Task {
    /// A task with no inputs.
    #[inline]
    pub fn new(id: TaskId, spec: Arc<Spec>, arguments: Value) -> Self {
        Self { id, run: RunId(0), spec, silent: false, derived: false, arguments, inputs: Vec::new() }
    }

    /// About how many bytes it adds to a frame, its spec aside.
    #[inline]
    pub fn weight(&self) -> usize {
        let inputs: usize = self.inputs.iter().map(|input| 64 + input.value.inline().len()).sum();
        64 + self.arguments.inline().len() + inputs
    }

    /// Its outcome, if it is too large to travel.
    #[inline]
    pub fn refusal_for_size(&self) -> Option<Outcome> {
        (self.weight() > limits::TASK_BYTES).then(|| {
            let text = format!(
                "the task's small inputs add up to {}, past the limit of {}; combine them in several steps",
                human_bytes(self.weight() as u64),
                human_bytes(limits::TASK_BYTES as u64)
            );
            Outcome::fault(self.id, Ending::Refused, &text)
        })
    }

    /// The tasks whose results it reads.
    pub fn dependencies(&self) -> impl Iterator<Item = TaskId> {
        self.inputs.iter().filter_map(Input::dependency)
    }

    /// Whether [`objects`](Self::objects) has any.
    #[inline]
    pub fn has_objects(&self) -> bool {
        let is_stored = |value: &Value| matches!(value, Value::Stored(_));
        is_stored(&self.arguments)
            || is_stored(&self.spec.function)
            || is_stored(&self.spec.modules)
            || self.inputs.iter().any(|input| is_stored(&input.value))
    }

    /// The stored objects that a worker needs in order to run it.
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        let own = [&self.spec.function, &self.spec.modules, &self.arguments];
        own.into_iter().chain(self.inputs.iter().map(|input| &input.value)).filter_map(Value::object)
    }
}

impl Record for Task {
    type Schema = task::Owned;

    #[inline]
    fn write(&self, mut builder: task::Builder<'_>, encoder: &mut Encoder) {
        builder.set_id(self.id.0);
        builder.set_run(self.run.0);
        builder.set_silent(self.silent);
        builder.set_derived(self.derived);
        let (slot, is_new) = encoder.slot_for(&self.spec);
        builder.set_spec_slot(slot);
        if is_new {
            self.spec.write(builder.reborrow().init_spec(), encoder);
        }
        field!(write value, builder, encoder, arguments, self.arguments);
        field!(write list, builder, encoder, inputs, self.inputs);
    }

    #[inline]
    fn read(reader: task::Reader<'_>, decoder: &mut Decoder) -> capnp::Result<Self> {
        let defined = field!(read optional, reader, decoder, spec);
        Ok(Self {
            id: reader.get_id().into(),
            run: reader.get_run().into(),
            spec: decoder.spec_in(reader.get_spec_slot(), defined)?,
            silent: reader.get_silent(),
            derived: reader.get_derived(),
            arguments: field!(read value, reader, decoder, arguments),
            inputs: field!(read list, reader, decoder, inputs),
        })
    }
}

impl Input {
    pub fn of_task(task: TaskId) -> Self {
        Self { task, value: Value::default() }
    }

    pub fn of_value(value: Value) -> Self {
        Self { task: TaskId(0), value }
    }

    pub fn dependency(&self) -> Option<TaskId> {
        (self.task.0 != 0).then_some(self.task)
    }
}

impl Outcome {
    pub fn new(id: impl Into<u64>, ending: Ending, value: Value) -> Self {
        Self { id: id.into(), ending, duration_ns: 0, value, detail: None, worker: 0, manager: 0, attempts: 0 }
    }

    pub fn cancelled(id: impl Into<u64>) -> Self {
        Self::new(id, Ending::Cancelled, Value::default())
    }

    /// An ending that is not the task's own doing, and its explanation.
    pub fn fault(id: impl Into<u64>, ending: Ending, text: &str) -> Self {
        let detail = Detail { text: truncated(text, limits::DETAIL_BYTES).into(), ..Detail::default() };
        Self { detail: Some(Arc::new(detail)), ..Self::new(id, ending, Value::default()) }
    }

    pub fn object_lost(id: impl Into<u64>, object: ObjectId) -> Self {
        let text = format!("object {object} is no longer in object storage");
        Self { value: object.to_bytes()[..].into(), ..Self::fault(id, Ending::ObjectLost, &text) }
    }

    /// Why it failed; empty if it did not.
    pub fn text(&self) -> &str {
        self.detail.as_ref().map_or("", |detail| &detail.text)
    }

    /// About how many bytes it adds to a frame.
    #[inline]
    pub fn weight(&self) -> usize {
        64 + self.value.inline().len() + self.text().len()
    }
}

impl fmt::Display for Capability {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.amount {
            ..0 => write!(formatter, "{}", self.name),
            amount => write!(formatter, "{}={amount}", self.name),
        }
    }
}

/// The name of a manager's worker, as people see it.
pub fn worker_name(manager: &str, number: u32) -> String {
    format!("{manager}/{number}")
}
