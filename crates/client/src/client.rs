//! The callers' side of a client. Any thread may use it.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use scaler_protocol::{Address, ClientId, Message, Outcome, Spec, TaskId, random_u64, worker_name};
use scaler_shared_memory::Segment;
use scaler_transport::Credentials;

use crate::{
    Call, ClientError, Function, Payload, Sink, Slot, Stream, Text, Ticket, Upload, driver,
    helm::Helm,
    ledger::{Graph, News, Scope},
    mailbox::{Mailbox, Request},
};

#[derive(Clone, Debug)]
pub struct Options {
    pub address: Address,
    /// The scheduler's private endpoint, if it is on this machine.
    pub shortcut: Option<String>,
    /// Where storage is, if not where the scheduler says.
    pub storage_address: Option<Address>,
    pub credentials: Credentials,
    /// How long the scheduler or storage may stay away before tasks fail.
    pub timeout: Duration,
    pub heartbeat_interval: Duration,
}

/// The scheduler's answer to a question.
pub struct Reply(mpsc::Receiver<Result<Message, ClientError>>);

impl Reply {
    pub fn wait(&self, timeout: Duration) -> Option<Result<Message, ClientError>> {
        match self.0.recv_timeout(timeout) {
            Err(mpsc::RecvTimeoutError::Timeout) => None,
            answer => Some(answer.unwrap_or(Err(ClientError::Closed))),
        }
    }
}

/// Dropping it cancels its unfinished tasks and frees its objects.
pub struct Client {
    id: ClientId,
    mailbox: Arc<Mailbox>,
    helm: Arc<Helm>,
    next_task: AtomicU64,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Client {
    /// Starts to connect. [`connected`](Self::connected) tells how that went.
    pub fn start(options: Options) -> io::Result<Self> {
        Self::start_as(ClientId(random_u64()), options)
    }

    /// For a client that takes over from an earlier one with this id. Tasks that it submits under the same ids adopt
    /// the runs that are still going.
    pub fn start_as(id: ClientId, options: Options) -> io::Result<Self> {
        let mailbox = Arc::new(Mailbox::default());
        let helm = Arc::new(Helm::new(driver::run(id, options, mailbox.clone()))?);
        let shared = helm.clone();
        let thread = thread::Builder::new().name("scaler-client".into()).spawn(move || shared.keep())?;
        Ok(Self { id, mailbox, helm, next_task: AtomicU64::new(1), thread: Mutex::new(Some(thread)) })
    }

    pub fn id(&self) -> ClientId {
        self.id
    }

    pub fn connected(&self) -> Option<Result<(), ClientError>> {
        self.mailbox.connected.get().cloned()
    }

    /// Blocks until the condition holds, and returns false if the deadline comes first. The condition is one of
    /// `connected`, `has_room_or_wake_me` and those of slots and streams.
    pub fn wait_until(&self, deadline: Instant, mut condition: impl FnMut() -> bool) -> bool {
        if self.helm.drive(deadline, &mut condition) {
            return true;
        }
        let (start, is_lone) = (Instant::now(), self.mailbox.unfinished() == 1);
        let holds = self.mailbox.wait_until(deadline, condition);
        self.helm.note_wait(start.elapsed(), is_lone && holds);
        holds
    }

    #[inline]
    fn post(&self, request: Request) -> Result<bool, ClientError> {
        let posted = self.mailbox.post(request);
        self.helm.recall();
        posted
    }

    /// Whether there is room for more tasks and uploads.
    pub fn has_room_or_wake_me(&self) -> bool {
        self.mailbox.throttled.store(true, Relaxed);
        let inbox = self.mailbox.inbox.lock();
        inbox.closed.is_some() || !(inbox.is_congested() || self.mailbox.accounts.is_congested())
    }

    #[inline]
    pub fn next_id(&self) -> TaskId {
        TaskId(self.next_task.fetch_add(1, Relaxed))
    }

    /// Returns whether the caller should wait for room before it submits more.
    #[inline]
    pub fn submit(&self, id: TaskId, call: Call, sink: Sink, scope: Scope) -> Result<bool, ClientError> {
        let request = Request::Submit(id, call, sink, scope);
        if self.helm.is_lent() && self.mailbox.unfinished() == 0 {
            return self.helm.send(|| self.mailbox.post(request));
        }
        self.post(request)
    }

    /// Runs calls that each come after those that they read, and returns a slot for each of the distinct `outputs`.
    pub fn submit_graph(
        &self,
        mut calls: Vec<Call>,
        outputs: &[usize],
        scope: Scope,
    ) -> Result<Vec<Arc<Slot>>, ClientError> {
        let first = TaskId(self.next_task.fetch_add(calls.len() as u64, Relaxed));
        let mut in_graph = FxHashMap::<*const Function, (Arc<Function>, Arc<Function>)>::default();
        for call in &mut calls {
            let (_, function) = in_graph.entry(Arc::as_ptr(&call.function)).or_insert_with(|| {
                let spec = Arc::new(Spec { graph: first, ..(*call.function.spec).clone() });
                (call.function.clone(), Arc::new(Function { spec, stored: call.function.stored.clone() }))
            });
            call.function = function.clone();
        }
        let outputs: Vec<_> = outputs.iter().map(|index| Slot::new(TaskId(first.0 + *index as u64))).collect();
        self.post(Request::Graph(Arc::new(Graph { first, calls, outputs: outputs.clone() }), scope))?;
        Ok(outputs)
    }

    /// Starts to send an object to storage. The caller should then wait for room.
    pub fn upload(&self, segment: Segment, name: String) -> Result<Arc<Upload>, ClientError> {
        let upload = Upload::of_segment(segment, name, &self.mailbox.accounts);
        self.post(Request::Upload(upload.clone()))?;
        Ok(upload)
    }

    /// A slot that ends when storage has the object, or has refused it.
    pub fn confirm(&self, upload: Arc<Upload>, scope: Scope) -> Result<Arc<Slot>, ClientError> {
        let slot = Slot::new(self.next_id());
        self.post(Request::Store(upload, slot.clone(), scope))?;
        Ok(slot)
    }

    /// The payload as this client may use it, whichever client made it.
    pub fn adopt(&self, payload: Payload) -> Payload {
        match payload {
            Payload::Own(upload) if !upload.belongs_to(&self.mailbox.accounts) => Payload::Foreign(upload.object),
            usable => usable,
        }
    }

    /// Returns whether this call ended the task.
    pub fn cancel(&self, slot: &Slot) -> bool {
        let Some(interest) = slot.finish(Outcome::cancelled(slot.id).into()) else { return false };
        let observed = Vec::from_iter(interest.observed.then_some(slot.id));
        self.mailbox.publish(News { awaited: interest.awaited, observed, ..News::default() });
        let _ = self.post(Request::Cancel(slot.id));
        true
    }

    pub fn cancel_stream(&self, stream: Arc<Stream>) {
        let _ = self.post(Request::CancelStream(stream));
    }

    /// A slot that ends when every task of the scope has.
    pub fn cancel_scope(&self, scope: Scope) -> Result<Arc<Slot>, ClientError> {
        let slot = Slot::new(self.next_id());
        self.post(Request::CancelScope(scope, slot.clone()))?;
        Ok(slot)
    }

    /// Sends a `Query` or a `Shutdown`.
    pub fn ask(&self, question: impl Into<Message>) -> Result<Reply, ClientError> {
        let (sender, receiver) = mpsc::channel();
        self.post(Request::Ask(Box::new((question.into(), sender))))?;
        Ok(Reply(receiver))
    }

    /// Sends a request for the cluster's state.
    pub fn request(&self, verb: String, fields: String, values: Vec<Vec<u8>>) -> Result<Arc<Ticket>, ClientError> {
        let ticket = Ticket::new(self.next_id());
        let request = scaler_protocol::Request { id: ticket.slot.id.0, verb, fields, values, ..Default::default() };
        self.post(Request::State(Box::new(request), ticket.clone()))?;
        Ok(ticket)
    }

    /// The worker that an outcome came from, if it came from one.
    pub fn worker_of(&self, outcome: &Outcome) -> Option<String> {
        let names = self.mailbox.manager_names.lock();
        names.get(&outcome.manager).filter(|_| outcome.attempts > 0).map(|name| worker_name(name, outcome.worker))
    }

    /// Blocks until some observed slots have ended or there is text. None once the client has closed.
    pub fn next_announcements(&self) -> Option<Vec<TaskId>> {
        let mut announcements = self.mailbox.announcements.lock();
        while announcements.observed.is_empty() && announcements.texts.is_empty() {
            if announcements.closed {
                return None;
            }
            self.mailbox.announced.wait(&mut announcements);
        }
        Some(std::mem::take(&mut announcements.observed))
    }

    pub fn take_texts(&self) -> Vec<Text> {
        let mut announcements = self.mailbox.announcements.lock();
        announcements.text_bytes = 0;
        std::mem::take(&mut announcements.texts)
    }

    /// Cancels what is unfinished and says goodbye. It may be repeated.
    pub fn close(&self) {
        let _ = self.post(Request::Close);
        let mut thread = self.thread.lock();
        let _ = thread.take().map(JoinHandle::join);
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let _ = self.post(Request::Close);
    }
}
