//! The state's thread: it does all that has arrived in one transaction, and then replies.

use std::{
    collections::VecDeque,
    sync::mpsc::{Receiver, RecvTimeoutError, Sender},
    time::{Duration, SystemTime},
};

use rustc_hash::FxHashMap;
use scaler_protocol::{ClientId, PeerId, Reply};
use serde::Deserialize;
use tokio::sync::mpsc::UnboundedSender;

use crate::{
    Event, Notice, Settings, apps, calls,
    database::Database,
    receipts::{self, serve},
    runner::{Report, Runner},
    summary,
    turn::{Effect, Failure, Result, Turn, fields, milliseconds, past_limit},
    verbs,
    waiting::{Asked, Lines, Topic, Waiting},
};

const BATCH_EVENTS: usize = 1024;
const WAITING_REQUESTS: usize = 1_000_000;
const SETTLED_KEPT: usize = 65_536;
const SECOND: i64 = 1000;
/// How long a client's ephemeral objects and apps outlast its connection, and how long they outlast the scheduler's.
const OWNER_GRACE: i64 = 5 * SECOND;
const RESTART_GRACE: i64 = 60 * SECOND;
const LONGEST_SLEEP: i64 = 60 * SECOND;
const COLLECTION_INTERVAL: i64 = 600 * SECOND;
const SUMMARY_INTERVAL: i64 = SECOND / 4;

enum Job {
    Request(Asked),
    Record(Report),
    Sweep,
    Collect,
    /// Ends what the client owns, and if it left on purpose, its receipts.
    Release(ClientId, bool),
    Signal(Topic),
}

/// What one transaction leaves to be done.
#[derive(Default)]
struct Results {
    replies: Vec<(Asked, Reply)>,
    waits: Vec<(Topic, Asked)>,
    effects: Vec<Effect>,
    /// Those that it did not see to itself.
    signals: Vec<Topic>,
    next_sweep: i64,
    has_written: bool,
    has_settled: bool,
}

pub(crate) struct Service {
    runner: Runner,
    database: Database,
    settings: Settings,
    outbox: UnboundedSender<Notice>,
    waiting: Waiting,
    /// Receipts that nobody needs. They go with the next write.
    settled: Vec<(ClientId, u64)>,
    absentees: FxHashMap<ClientId, i64>,
    /// Jobs that failed for want of space, and must not be lost.
    postponed: Vec<Job>,
    next_sweep: i64,
    next_collection: i64,
    next_summary: Option<i64>,
}

fn now() -> i64 {
    milliseconds(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

impl Service {
    pub fn new(
        database: Database,
        settings: Settings,
        scheduler: scaler_client::Options,
        events: Sender<Event>,
        outbox: UnboundedSender<Notice>,
    ) -> rusqlite::Result<Self> {
        let _ = outbox.send(Notice::Spawner(database.id));
        let mut service = Self {
            runner: Runner::new(database.id, scheduler, events),
            database,
            settings,
            outbox,
            waiting: Waiting::default(),
            settled: Vec::new(),
            absentees: FxHashMap::default(),
            postponed: Vec::new(),
            next_sweep: 0,
            next_collection: now() + LONGEST_SLEEP,
            next_summary: Some(0),
        };
        let turn = service.turn(false);
        let found = (|| {
            let owners = "SELECT owner FROM objects WHERE owner != 0 UNION SELECT owner FROM apps WHERE owner != 0";
            Ok((turn.all::<(i64,)>(owners, [])?, apps::names(&turn)?, calls::lanes(&turn)?))
        })();
        let (owners, apps, lanes) = found.map_err(|failure| match failure {
            Failure::Database(error) => error,
            Failure::Refused(_, text) => rusqlite::Error::InvalidColumnName(text),
        })?;
        service.absentees.extend(owners.into_iter().map(|(owner,)| (ClientId(owner as u64), now() + RESTART_GRACE)));
        apps.into_iter()
            .map(Effect::AppChanged)
            .chain(lanes.into_iter().map(Effect::Spawned))
            .for_each(|e| service.apply(e));
        Ok(service)
    }

    pub fn run(mut self, mut first: Option<Event>, inbox: &Receiver<Event>) {
        loop {
            let events = first.take().into_iter().chain(inbox.try_iter().take(BATCH_EVENTS));
            if !self.take_turn(events.collect()) {
                return;
            }
            let due = self.absentees.values().copied().chain(self.next_summary).fold(self.next_sweep, i64::min);
            match inbox.recv_timeout(Duration::from_millis((due - now()).clamp(0, LONGEST_SLEEP) as u64)) {
                Err(RecvTimeoutError::Disconnected) => return,
                event => first = event.ok(),
            }
        }
    }

    /// Returns whether to go on.
    fn take_turn(&mut self, events: Vec<Event>) -> bool {
        let (time, mut jobs, mut go_on) = (now(), Vec::new(), true);
        if time >= self.next_sweep {
            self.next_sweep = time + LONGEST_SLEEP;
            jobs.append(&mut self.postponed);
            jobs.push(Job::Sweep);
        }
        if time >= self.next_collection {
            self.next_collection = time + COLLECTION_INTERVAL;
            jobs.push(Job::Collect);
        }
        for event in events {
            match event {
                Event::Request(peer, client, mut request) => {
                    self.settled.extend(request.settled.drain(..).map(|id| (client, id)));
                    let asked = Asked { peer, client, request: request.into() };
                    if asked.request.verb != "state.withdraw" {
                        jobs.push(Job::Request(asked));
                        continue;
                    }
                    self.commit(std::mem::take(&mut jobs));
                    self.withdraw(&asked);
                }
                Event::Opened(client) | Event::Departed(client, _) => {
                    // What an earlier connection left waiting must take nothing, since no reply would reach it.
                    if jobs.iter().any(|job| matches!(job, Job::Request(asked) if asked.client == client)) {
                        self.commit(std::mem::take(&mut jobs));
                    }
                    self.waiting.remove_all_of(client);
                    self.absentees.remove(&client);
                    match event {
                        Event::Departed(_, true) => jobs.push(Job::Release(client, true)),
                        Event::Departed(_, false) => drop(self.absentees.insert(client, time + OWNER_GRACE)),
                        _ => {}
                    }
                }
                Event::Ran(ended, texts) => {
                    jobs.extend(self.runner.reports(&ended, texts).into_iter().map(Job::Record))
                }
                Event::Stop => go_on = false,
            }
        }
        jobs.extend(self.absentees.extract_if(|_, due| *due <= time).map(|(client, _)| Job::Release(client, false)));
        self.commit(jobs);
        if self.postponed.is_empty() {
            let rest = self.runner.feed(&self.database.connection, time);
            self.next_sweep = rest.into_iter().fold(self.next_sweep, i64::min);
        }
        if self.next_summary.take_if(|due| *due <= time).is_some()
            && let Ok(summary) = summary::of(&self.turn(false))
        {
            let _ = self.outbox.send(Notice::Summary(Box::new(summary)));
        }
        go_on
    }

    fn withdraw(&mut self, asker: &Asked) {
        #[derive(Deserialize)]
        struct Withdraw {
            request: u64,
        }
        let found =
            fields(&asker.request).ok().and_then(|Withdraw { request }| self.waiting.remove((asker.client, request)));
        if let Some(Asked { peer, request, .. }) = found {
            self.reply(peer, Failure::Refused("withdrawn", String::new()).into_reply(request.id));
        }
        self.reply(asker.peer, Reply { id: asker.request.id, ..Reply::default() });
    }

    fn reply(&self, peer: PeerId, reply: Reply) {
        let _ = self.outbox.send(Notice::Replies(vec![(peer, reply)]));
    }

    /// Does the jobs in one transaction, or if that fails, each in its own, so that only those at fault fail.
    fn commit(&mut self, jobs: Vec<Job>) {
        if jobs.is_empty() {
            return;
        }
        if let Ok(results) = self.attempt(&jobs, true) {
            if results.has_settled {
                self.settled.clear();
            }
            self.finish(results);
            return;
        }
        let mut jobs = VecDeque::from(jobs);
        while let Some(job) = jobs.pop_front() {
            match (self.attempt(std::slice::from_ref(&job), false), job) {
                (Ok(results), _) => jobs.extend(self.finish(results).into_iter().map(Job::Signal)),
                (Err(failure), Job::Request(Asked { peer, request, .. })) => {
                    self.reply(peer, failure.into_reply(request.id));
                }
                (Err(failure), job) => {
                    if self.postponed.is_empty() {
                        tracing::error!("{}", failure.into_reply(0).fields);
                    }
                    self.postponed.extend((!matches!(job, Job::Sweep | Job::Collect)).then_some(job));
                    self.next_sweep = self.next_sweep.min(now() + SECOND);
                }
            }
        }
    }

    fn turn(&self, may_touch: bool) -> Turn<'_> {
        Turn {
            connection: &self.database.connection,
            store: self.database.id,
            is_on_disk: self.database.is_on_disk(),
            settings: &self.settings,
            runner: &self.runner,
            now: now(),
            client: ClientId(0),
            may_touch,
            next_sweep: self.next_sweep,
            signals: Vec::new(),
            effects: Vec::new(),
        }
    }

    fn attempt(&self, jobs: &[Job], is_whole: bool) -> Result<Results> {
        let (mut turn, mut results) = (self.turn(is_whole), Results::default());
        let transaction = turn.connection.unchecked_transaction()?;
        let changes = turn.connection.total_changes();
        let mut lines = Lines::of(&self.waiting);
        for job in jobs {
            match job {
                Job::Request(asked) => match serve(&mut turn, asked)? {
                    Ok(reply) => results.replies.push((asked.clone(), reply)),
                    Err(_) if self.waiting.len >= WAITING_REQUESTS => {
                        let text = format!("{WAITING_REQUESTS} requests are waiting already, which is the limit");
                        results.replies.push((asked.clone(), past_limit(text).into_reply(asked.request.id)));
                    }
                    Err(topic) => lines.added.entry(topic).or_default().push(asked.clone()),
                },
                Job::Record(report) => calls::record(&mut turn, report)?,
                Job::Signal(topic) => turn.signals.push(topic.clone()),
                Job::Sweep => verbs::sweep(&mut turn)?,
                Job::Collect => verbs::collect(&mut turn)?,
                Job::Release(client, on_purpose) => {
                    if *on_purpose {
                        receipts::forget_all(&turn, *client)?;
                    }
                    verbs::release(&mut turn, *client)?;
                }
            }
            // Those that have waited go before the next job does.
            while (is_whole || matches!(job, Job::Signal(_)))
                && let Some(signal) = turn.signals.pop()
            {
                lines.wake(&mut turn, &signal, &mut results.replies)?;
            }
        }
        results.has_written = turn.connection.total_changes() != changes;
        results.has_settled = is_whole && (results.has_written || self.settled.len() > SETTLED_KEPT);
        for (client, id) in self.settled.iter().filter(|_| results.has_settled) {
            receipts::forget(&turn, *client, *id)?;
        }
        transaction.commit()?;
        for (topic, line) in lines.added {
            results
                .waits
                .extend(line.into_iter().filter(|a| !lines.answered.contains(&a.key())).map(|a| (topic.clone(), a)));
        }
        Ok(Results { effects: turn.effects, signals: turn.signals, next_sweep: turn.next_sweep, ..results })
    }

    /// Returns the signals that are left.
    fn finish(&mut self, results: Results) -> Vec<Topic> {
        results.effects.into_iter().for_each(|effect| self.apply(effect));
        let mut replies = Vec::new();
        for (asked, reply) in results.replies {
            self.waiting.remove(asked.key());
            replies.push((asked.peer, reply));
        }
        if !replies.is_empty() {
            let _ = self.outbox.send(Notice::Replies(replies));
        }
        results.waits.into_iter().for_each(|(topic, asked)| self.waiting.add(topic, asked));
        self.next_sweep = results.next_sweep;
        if results.has_written {
            self.next_summary.get_or_insert(now() + SUMMARY_INTERVAL);
        }
        results.signals
    }

    fn apply(&mut self, effect: Effect) {
        match effect {
            Effect::Spawned(lane) => self.runner.on_spawned(lane),
            Effect::Cancelled(call) => self.runner.cancel(call),
            Effect::AppChanged(name) => match apps::functions(&self.turn(false), &name) {
                Ok(functions) => drop(self.outbox.send(Notice::App(name, functions))),
                Err(failure) => tracing::error!("cannot read the app {name}: {failure:?}"),
            },
        }
    }
}
