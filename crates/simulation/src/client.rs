//! A simulated caller around the real ledger: it submits at random, and knows what each outcome must be.

use std::{collections::VecDeque, sync::Arc};

use fastrand::Rng;
use scaler_client::{
    Accounts, Call, Function, Payload, Sink, Slot, Source, Upload,
    ledger::{Action, Graph, Ledger, Work},
};
use scaler_object_storage::Content;
use scaler_protocol::{Capability, ClientId, Ending, Message, Open, PeerId, Spec, TaskId};

use crate::{
    job::{self, Answer, Job},
    network::{Network, Packet},
    storage::{Storage, Stored},
};

pub const RUNTIME: &str = "simulated";

#[derive(Clone, Default)]
struct Expectation {
    sum: u64,
    raises: bool,
    /// Itself and all that it reads, any of which may have been cancelled.
    ancestry: Vec<TaskId>,
}

pub struct SimulatedClient {
    pub id: ClientId,
    pub peer: Option<PeerId>,
    pub ledger: Ledger,
    accounts: Arc<Accounts>,
    spec: Spec,
    last_task: u64,
    futures: Vec<(Arc<Slot>, Expectation)>,
    cancelled: Vec<TaskId>,
    deliveries: Vec<TaskId>,
    transfers: VecDeque<Action>,
}

impl SimulatedClient {
    /// With a parent, it is the client inside that task.
    pub fn new(id: ClientId, parent: Option<&Spec>) -> Self {
        let accounts = Arc::new(Accounts::default());
        let root = Spec { tenant: id, runtime: RUNTIME.into(), crash_retries: u32::MAX, ..Spec::default() };
        let spec = parent.map_or(root, |parent| Spec { depth: parent.depth + 1, ..parent.clone() });
        Self {
            id,
            peer: None,
            ledger: Ledger::new(accounts.clone()),
            accounts,
            spec: Spec { client: id, ..spec },
            last_task: 0,
            futures: Vec::new(),
            cancelled: Vec::new(),
            deliveries: Vec::new(),
            transfers: VecDeque::new(),
        }
    }

    pub fn is_nested(&self) -> bool {
        self.spec.depth > 0
    }

    pub fn submitted(&self) -> u64 {
        self.last_task
    }

    fn call(&mut self, job: &Job, spec: Spec, inputs: Vec<(Source, Expectation)>) -> (TaskId, Call, Expectation) {
        self.last_task += 1;
        let id = TaskId(self.last_task);
        let mut expected = Expectation { sum: job.total(), raises: job.raises, ancestry: vec![id] };
        for (_, input) in &inputs {
            expected.sum = expected.sum.wrapping_add(input.sum);
            expected.raises |= input.raises;
            expected.ancestry.extend(&input.ancestry);
        }
        expected.ancestry.sort_unstable();
        expected.ancestry.dedup();
        let bytes = job::encode(job);
        let arguments = match job.number % 5 {
            0 => Payload::Own(Upload::of_copy(Arc::new(bytes.into()), "a job".into(), &self.accounts)),
            _ => Payload::Inline(bytes[..].into()),
        };
        let nothing = Payload::Inline(Default::default());
        let function = Arc::new(Function::new(spec, &nothing, &nothing));
        (id, Call { function, arguments, inputs: inputs.into_iter().map(|(source, _)| source).collect() }, expected)
    }

    fn track(&mut self, slot: &Arc<Slot>, work: Work, expected: Expectation) {
        slot.observe();
        self.ledger.submit(slot.id, work, Sink::Slot(slot.clone()), 0);
        self.futures.push((slot.clone(), expected));
    }

    pub fn submit(&mut self, job: &Job) {
        let (id, call, expected) = self.call(job, self.spec.clone(), Vec::new());
        self.track(&Slot::new(id), Work::Call(call), expected);
    }

    fn random_job(&self, rng: &mut Rng, family: u64) -> (Job, Spec) {
        let children = if rng.u8(..12) == 0 { rng.u64(1..=3) } else { 0 };
        let job =
            Job { number: rng.u64(..1000), raises: rng.u8(..30) == 0, is_large: rng.u8(..4) == 0, children, family };
        let capabilities = match rng.u8(..10) {
            0 => vec![Capability { name: "gpu".into(), amount: rng.i64(1..=2) }],
            1 => vec![Capability { name: "special".into(), amount: -1 }],
            _ => Vec::new(),
        };
        (
            job,
            Spec {
                capabilities,
                priority: rng.i32(0..8) / 6,
                retries: rng.u32(..2),
                retry_delay_ms: rng.u32(..2) * 20,
                retry_backoff: 2.0,
                retry_delay_max_ms: 100,
                ..self.spec.clone()
            },
        )
    }

    fn random_future(&self, rng: &mut Rng) -> Option<(Source, Expectation)> {
        let (slot, expected) = rng.choice(&self.futures[self.futures.len().saturating_sub(6)..])?;
        Some((Source::Future(slot.clone()), expected.clone()))
    }

    /// Submits a task or a graph, or cancels one.
    pub fn act(&mut self, rng: &mut Rng) {
        match rng.u8(..12) {
            0 => {
                let Some(id) = rng.choice(&self.futures).map(|(slot, _)| slot.id) else { return };
                self.cancelled.push(id);
                self.ledger.cancel(id);
            }
            1 | 2 => self.submit_graph(rng),
            kind => {
                let (job, spec) = self.random_job(rng, 0);
                let inputs = (0..kind.saturating_sub(8)).filter_map(|_| self.random_future(rng)).collect();
                let (id, call, expected) = self.call(&job, spec, inputs);
                self.track(&Slot::new(id), Work::Call(call), expected);
            }
        }
    }

    fn submit_graph(&mut self, rng: &mut Rng) {
        let (first, size) = (TaskId(self.last_task + 1), rng.usize(2..10));
        let (mut calls, mut expected) = (Vec::new(), Vec::<Expectation>::new());
        for index in 0..size {
            let reads: Vec<_> = (0..rng.usize(..=index.min(3))).map(|_| rng.usize(..index)).collect();
            let mut inputs: Vec<_> = reads.iter().map(|read| (Source::Node(*read), expected[*read].clone())).collect();
            inputs.extend((rng.u8(..10) == 0).then(|| self.random_future(rng)).flatten());
            let (job, spec) = self.random_job(rng, first.0);
            let (_, call, expectation) = self.call(&job, spec, inputs);
            calls.push(call);
            expected.push(expectation);
        }
        let wanted: Vec<_> = (0..size).filter(|index| *index == size - 1 || rng.u8(..3) == 0).collect();
        let outputs: Vec<_> = wanted.iter().map(|index| Slot::new(TaskId(first.0 + *index as u64))).collect();
        let graph = Arc::new(Graph { first, calls, outputs });
        for (slot, index) in graph.outputs.iter().zip(wanted) {
            self.track(slot, Work::Node(graph.clone()), expected[index].clone());
        }
    }

    /// Does one thing that a client's thread would do next.
    pub fn step(&mut self, rng: &mut Rng, network: &mut Network, storage: &mut Storage, can_connect: bool) {
        if self.peer.is_none() && can_connect {
            self.peer = Some(network.connect());
            network.send_up(self.peer, Open { client: self.id, retention_ms: 0 }.into());
        } else if rng.u8(..3) == 0 && !self.transfers.is_empty() {
            let transfer = self.transfers.remove(rng.usize(..self.transfers.len()));
            transfer.into_iter().for_each(|transfer| self.transfer(transfer, storage));
        } else {
            match network.receive(self.peer) {
                Some(Packet::Message(Message::Opened(_))) => self.ledger.on_connected(),
                Some(Packet::Message(Message::Results(results))) => {
                    results.outcomes.into_iter().for_each(|outcome| self.ledger.on_outcome(outcome));
                }
                Some(Packet::End { .. }) => {
                    network.hang_up(self.peer.take(), false);
                    self.ledger.on_disconnected();
                }
                _ => {}
            }
        }
        for action in self.ledger.flush(rng.bool()) {
            match action {
                Action::Send(message) => network.send_up(self.peer, message),
                Action::Reconnect => network.hang_up(self.peer.take(), false),
                transfer => self.transfers.push_back(transfer),
            }
        }
        self.deliveries.append(&mut self.ledger.news.observed);
        self.accounts.take_dropped().iter().for_each(|id| drop(storage.0.remove(id)));
    }

    fn transfer(&mut self, transfer: Action, storage: &mut Storage) {
        match transfer {
            Action::Put(upload) => {
                let mut bytes = vec![0; upload.object.size as usize];
                upload.read_at(&mut bytes, 0).unwrap();
                storage.0.insert(upload.object.id, Stored { bytes, holder: self.id, owner: self.id });
                self.ledger.on_stored(upload.object.id, Ok(()));
            }
            Action::Get(id) => match storage.get(id) {
                Some(bytes) => self.ledger.on_fetched(id, bytes.into()),
                None => self.ledger.on_unfetched(id, None),
            },
            Action::Send(_) | Action::Reconnect => unreachable!(),
        }
    }

    pub fn is_finished(&self) -> bool {
        self.ledger.unfinished() == 0 && self.ledger.news.observed.is_empty()
    }

    /// Checks every outcome, and returns the total of the results.
    pub fn verify(&self) -> u64 {
        let mut total = 0u64;
        for (slot, expected) in &self.futures {
            let (id, finished) = (slot.id, slot.get().expect("a task has no outcome"));
            assert_eq!(self.deliveries.iter().filter(|delivered| **delivered == id).count(), 1, "{id:?}");
            match finished.outcome.ending {
                Ending::Cancelled => assert!(expected.ancestry.iter().any(|id| self.cancelled.contains(id)), "{id:?}"),
                Ending::Raised => assert!(expected.raises, "{id:?} raised"),
                Ending::Returned => {
                    let bytes =
                        finished.download.as_ref().map_or(finished.outcome.value.inline(), |large| &large.bytes);
                    let answer: Answer = job::decode(bytes);
                    assert_eq!(
                        (answer.sum, expected.raises, answer.mixes_runs),
                        (expected.sum, false, false),
                        "{id:?}"
                    );
                    total = total.wrapping_add(answer.sum);
                }
                other => panic!("{id:?} ended as {other:?}: {}", finished.outcome.text()),
            }
        }
        total
    }
}
