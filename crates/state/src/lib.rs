//! What outlives a client: spawned calls, queues, dicts and apps.
//!
//! One thread of the scheduler's process keeps it all in SQLite. It takes whatever has arrived, does it in one
//! transaction, and only then replies. To the scheduler's core it is one more client, which submits the spawned calls.

mod apps;
mod calls;
mod chunks;
mod code;
mod database;
mod dicts;
mod lock;
mod objects;
mod queues;
mod receipts;
mod runner;
mod schedules;
mod secrets;
mod service;
mod summary;
mod turn;
mod verbs;
mod volumes;
mod waiting;

use std::{
    path::PathBuf,
    sync::mpsc,
    thread::{self, JoinHandle},
    time::Duration,
};

pub use apps::Deployed;
pub use database::OpenError;
use scaler_client::Text;
use scaler_protocol::{ClientId, DurableStatus, PeerId, Reply, Request, TaskId};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::{database::Database, service::Service};

/// What the operator chose.
#[derive(Clone, Debug)]
pub struct Settings {
    /// With none, everything is kept in memory.
    pub directory: Option<PathBuf>,
    pub result_retention: Duration,
    pub result_retention_count: u64,
    pub dict_retention: Duration,
}

enum Event {
    Request(PeerId, ClientId, Box<Request>),
    /// The client has a new connection.
    Opened(ClientId),
    /// The client's connection has ended, on purpose or not.
    Departed(ClientId, bool),
    /// These spawned calls have ended, and these printed.
    Ran(Vec<TaskId>, Vec<Text>),
    Stop,
}

/// What the scheduler must know or do, in order.
pub enum Notice {
    /// One transaction's leave together, so that nothing that one of them sets off can overtake another.
    Replies(Vec<(PeerId, Reply)>),
    /// An app's functions have changed. With none, it has stopped.
    App(String, Vec<Deployed>),
    /// The client that runs spawned calls.
    Spawner(ClientId),
    Summary(Box<DurableStatus>),
}

/// A directory that has been checked and locked, and is not yet served.
pub struct Unstarted(Settings, Option<Database>);

impl Unstarted {
    pub fn open(settings: Settings) -> Result<Self, OpenError> {
        let database = settings.directory.as_deref().map(Database::open).transpose()?;
        Ok(Self(settings, database))
    }

    /// `scheduler` says how to reach the scheduler as a client. The notices of the apps that are stored are waiting
    /// when this returns.
    pub fn start(self, scheduler: scaler_client::Options) -> std::io::Result<State> {
        let ((events, inbox), (outbox, notices)) = (mpsc::channel(), unbounded_channel());
        let Self(settings, database) = self;
        let (own_events, is_on_disk) = (events.clone(), database.is_some());
        let serve = move |database| Service::new(database, settings, scheduler, own_events, outbox);
        let thread = thread::Builder::new().name("state".into());
        let thread = match database {
            Some(database) => {
                let service = serve(database).map_err(std::io::Error::other)?;
                thread.spawn(move || service.run(None, &inbox))?
            }
            // A cluster that is never asked for any of this pays nothing for it.
            None => thread.spawn(move || {
                let first = inbox.iter().find(|event| matches!(event, Event::Request(..) | Event::Stop));
                if let Some(Event::Request(..)) = first {
                    match Database::in_memory().and_then(serve) {
                        Ok(service) => service.run(first, &inbox),
                        Err(error) => tracing::error!("cannot keep state in memory: {error}"),
                    }
                }
            })?,
        };
        Ok(State { events, notices, thread, summary: DurableStatus { on_disk: is_on_disk, ..Default::default() } })
    }
}

/// The scheduler's end of the state's thread. Nothing here waits but `stop`.
pub struct State {
    events: mpsc::Sender<Event>,
    pub notices: UnboundedReceiver<Notice>,
    thread: JoinHandle<()>,
    /// For whoever takes the notices to keep the latest in.
    pub summary: DurableStatus,
}

impl State {
    pub fn on_request(&self, peer: PeerId, client: ClientId, request: Box<Request>) {
        let _ = self.events.send(Event::Request(peer, client, request));
    }

    pub fn on_open(&self, client: ClientId) {
        let _ = self.events.send(Event::Opened(client));
    }

    pub fn on_departure(&self, client: ClientId, on_purpose: bool) {
        let _ = self.events.send(Event::Departed(client, on_purpose));
    }

    /// Returns once the files are closed.
    pub fn stop(self) {
        let _ = self.events.send(Event::Stop);
        let _ = self.thread.join();
    }
}
