//! Submits pending calls as an ordinary client, a window of each lane at a time, and reports how they end.
//!
//! The client's id is the store's, and a task's is its call's. So after a restart each adopts the run that it had.

use std::{
    io,
    sync::{Arc, mpsc::Sender},
    thread,
    time::Duration,
};

use rusqlite::Connection;
use rustc_hash::FxHashMap;
use scaler_client::{Call, Client, Finished, Function, Options, Payload, Sink, Slot, Text};
use scaler_protocol::{ClientId, Ending, Message, Query, Spec, TaskId, TaskStatus, limits::INLINE_BYTES};
use scaler_shared_memory::Segment;

use crate::{Event, code};

/// What one lane may have submitted, though never fewer than a few calls; and what all may, though each has one.
const LANE_CALLS: usize = 8192;
const LANE_BYTES: usize = 256 << 20;
const FEW_CALLS: usize = 4;
const ALL_CALLS: usize = 100_000;
const FUNCTIONS_KEPT: usize = 256;
/// How long a lane rests after the scheduler has refused a call for now.
const REST_MS: i64 = 1000;

pub(crate) enum Report {
    Printed(i64, String),
    /// With the name of the worker.
    Ended(i64, Finished, Option<String>),
}

#[derive(Default)]
struct Lane {
    /// The last call that has been looked at.
    cursor: i64,
    has_more: bool,
    calls: usize,
    bytes: usize,
    /// It is to start again from its first call, once it has rested. With no time, it has yet to begin its rest.
    rest: Option<Option<i64>>,
}

struct Submitted {
    slot: Arc<Slot>,
    lane: i64,
    bytes: usize,
}

pub(crate) struct Runner {
    id: ClientId,
    options: Options,
    events: Sender<Event>,
    client: Option<Arc<Client>>,
    lanes: FxHashMap<i64, Lane>,
    submitted: FxHashMap<i64, Submitted>,
    functions: FxHashMap<i64, Arc<Function>>,
}

impl Runner {
    pub fn new(id: ClientId, options: Options, events: Sender<Event>) -> Self {
        let (lanes, submitted, functions) = Default::default();
        Self { id, options, events, client: None, lanes, submitted, functions }
    }

    pub fn on_spawned(&mut self, lane: i64) {
        self.lanes.entry(lane).or_default().has_more = true;
    }

    pub fn cancel(&self, call: i64) {
        if let Some((client, submitted)) = self.client.as_ref().zip(self.submitted.get(&call)) {
            client.cancel(&submitted.slot);
        }
    }

    /// As the scheduler sees it; empty if it has yet to be told of it.
    pub fn status(&self, call: i64) -> TaskStatus {
        let client = self.client.as_ref().filter(|_| self.submitted.contains_key(&call));
        let reply = client.and_then(|client| client.ask(Query { task: TaskId(call as u64), limit: 0 }).ok());
        match reply.and_then(|reply| reply.wait(Duration::from_secs(1))) {
            Some(Ok(Message::TaskStatus(status))) => status,
            _ => TaskStatus::default(),
        }
    }

    pub fn reports(&mut self, ended: &[TaskId], texts: Vec<Text>) -> Vec<Report> {
        let mut reports = Vec::new();
        for text in texts {
            match (text, reports.last_mut()) {
                (Text::Warning(text), _) => tracing::warn!("{text}"),
                (Text::Stdout(id, text) | Text::Stderr(id, text), Some(Report::Printed(call, all)))
                    if *call == id.0 as i64 =>
                {
                    all.push_str(&text);
                }
                (Text::Stdout(id, text) | Text::Stderr(id, text), _) => {
                    reports.push(Report::Printed(id.0 as i64, text))
                }
            }
        }
        for call in ended.iter().map(|id| id.0 as i64) {
            let Some(Submitted { slot, lane, bytes }) = self.submitted.remove(&call) else { continue };
            let lane = self.lanes.entry(lane).or_default();
            (lane.calls, lane.bytes) = (lane.calls - 1, lane.bytes - bytes);
            let Some(finished) = slot.get() else { continue };
            match finished.outcome.ending {
                // Only a request cancels a call, and that has been recorded.
                Ending::Cancelled => {}
                Ending::QueueFull | Ending::Disconnected | Ending::ShutDown => drop(lane.rest.get_or_insert(None)),
                _ => {
                    let worker = self.client.as_ref().and_then(|client| client.worker_of(&finished.outcome));
                    reports.push(Report::Ended(call, finished.clone(), worker));
                }
            }
        }
        reports
    }

    /// Submits what there is room for, and returns when a lane that rests is next due.
    pub fn feed(&mut self, connection: &Connection, now: i64) -> Option<i64> {
        let mut lanes = std::mem::take(&mut self.lanes);
        for (id, lane) in &mut lanes {
            if lane.rest.take_if(|until| *until.get_or_insert(now + REST_MS) <= now).is_some() {
                (lane.cursor, lane.has_more) = (0, true);
            }
            if lane.has_more
                && lane.rest.is_none()
                && let Err(error) = self.feed_lane(connection, *id, lane)
            {
                tracing::error!("cannot submit spawned calls: {error}");
                lane.rest = Some(Some(now + REST_MS));
            }
        }
        lanes.retain(|_, lane| lane.has_more || lane.calls > 0 || lane.rest.is_some());
        self.lanes = lanes;
        self.lanes.values().filter_map(|lane| lane.rest?).min()
    }

    fn has_room(&self, lane: &Lane) -> bool {
        let has_share = lane.calls < LANE_CALLS && (lane.bytes < LANE_BYTES || lane.calls < FEW_CALLS);
        lane.calls == 0 || has_share && self.submitted.len() < ALL_CALLS
    }

    fn feed_lane(&mut self, connection: &Connection, id: i64, lane: &mut Lane) -> io::Result<()> {
        let sql = "SELECT id, spec, value FROM calls WHERE state = 0 AND lane = ? AND id > ? ORDER BY id";
        let mut statement = connection.prepare_cached(sql).map_err(io::Error::other)?;
        let mut rows = statement.query([id, lane.cursor]).map_err(io::Error::other)?;
        while self.has_room(lane) {
            let Some(row) = rows.next().map_err(io::Error::other)? else {
                lane.has_more = false;
                break;
            };
            let (call, spec, arguments): (i64, i64, Vec<u8>) = row.try_into().map_err(io::Error::other)?;
            if !self.submitted.contains_key(&call) {
                let (client, slot) = (self.client()?, Slot::new(TaskId(call as u64)));
                let function = self.function(connection, &client, spec)?;
                let bytes =
                    arguments.len() + if Arc::strong_count(&function) <= 2 { size_of_code(&function.spec) } else { 0 };
                let task = Call { function, arguments: payload(&client, &arguments)?, inputs: Vec::new() };
                slot.observe();
                client.submit(slot.id, task, Sink::Slot(slot.clone()), 0).map_err(io::Error::other)?;
                self.submitted.insert(call, Submitted { slot, lane: id, bytes });
                (lane.calls, lane.bytes) = (lane.calls + 1, lane.bytes + bytes);
            }
            lane.cursor = call;
        }
        Ok(())
    }

    fn function(&mut self, connection: &Connection, client: &Client, spec: i64) -> io::Result<Arc<Function>> {
        if let Some(function) = self.functions.get(&spec) {
            return Ok(function.clone());
        }
        let text =
            connection.query_row("SELECT options FROM specs WHERE id = ?", [spec], |row| row.get::<_, String>(0));
        let options: code::Options = serde_json::from_str(&text.map_err(io::Error::other)?)?;
        let [function, modules] = [&options.function, &options.modules]
            .map(|hash| payload(client, &code::blob(connection, hash).map_err(io::Error::other)?));
        let whole = Spec { client: self.id, tenant: self.id, ..options.to_spec() };
        if self.functions.len() >= FUNCTIONS_KEPT
            || self.functions.values().map(|f| size_of_code(&f.spec)).sum::<usize>() > LANE_BYTES
        {
            self.functions.clear();
        }
        Ok(self.functions.entry(spec).or_insert(Arc::new(Function::new(whole, &function?, &modules?))).clone())
    }

    fn client(&mut self) -> io::Result<Arc<Client>> {
        if let Some(client) = &self.client {
            return Ok(client.clone());
        }
        let client = Arc::new(Client::start_as(self.id, self.options.clone())?);
        let (listener, events) = (client.clone(), self.events.clone());
        thread::Builder::new().name("spawned-calls".into()).spawn(move || {
            while let Some(ended) = listener.next_announcements() {
                let _ = events.send(Event::Ran(ended, listener.take_texts()));
            }
        })?;
        Ok(self.client.insert(client).clone())
    }
}

fn size_of_code(spec: &Spec) -> usize {
    (spec.function.size() + spec.modules.size()) as usize
}

fn payload(client: &Client, bytes: &[u8]) -> io::Result<Payload> {
    if bytes.len() <= INLINE_BYTES {
        return Ok(Payload::Inline(bytes.into()));
    }
    let upload = client.upload(Segment::of(&[bytes])?, "a spawned call's code or arguments".into());
    upload.map(Payload::Own).map_err(io::Error::other)
}
