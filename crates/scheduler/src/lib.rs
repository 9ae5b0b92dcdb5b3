//! The scheduler daemon: sockets and a clock around the core. It never waits on a peer, a disk or a lock.

mod reports;
mod state;
mod storage;
mod web;

use std::{io, time::Duration};

use scaler_config::SchedulerConfig;
use scaler_protocol::{Address, ClientId, Farewell, Message, Role, TaskId, random_u64};
use scaler_scheduler_core::{Command, Scheduler, Settings};
use scaler_state::{OpenError, State};
use scaler_transport::{BindError, Credentials, Departure, Server, ServerEvent, ServerOptions};
use tokio::time::{Instant, MissedTickBehavior};

pub use crate::storage::{start_storage_thread, storage_limits};
use crate::{reports::Reports, storage::StorageLink, web::Web};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    State(#[from] OpenError),
    #[error("cannot start: {0}")]
    Thread(#[from] io::Error),
}

/// What the clients and managers of a stopping scheduler should expect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    /// Another may start in its place, so they wait for it.
    ForNow,
    ForGood,
}

pub struct Daemon {
    core: Scheduler,
    started: Instant,
    server: Server,
    monitor: Server,
    storage: StorageLink,
    state: State,
    web: Web,
    reports: Reports,
    report_interval: Duration,
    /// How long it stays when it is out of use, and when it was last in use.
    unused: Option<(Duration, Instant)>,
}

impl Daemon {
    pub async fn bind(config: &SchedulerConfig, credentials: Credentials) -> Result<Self, StartError> {
        let options = |service| ServerOptions {
            service,
            credentials: credentials.clone(),
            manager_patience: config.worker_timeout,
            patience: config.client_timeout,
        };
        let state = state::open(config)?;
        let any_port = || Address { port: 0, ..config.bind_address.clone() };
        let mut server = Server::bind(&config.bind_address, options(Role::Scheduler)).await?;
        let monitor_address = config.effective_monitor_address().unwrap_or_else(any_port);
        let mut monitor = Server::bind(&monitor_address, options(Role::Monitor)).await?;
        let storage_address = match &config.object_storage_address {
            Some(address) => address.clone(),
            None => {
                let address = config.bind_address.offset(1).unwrap_or_else(any_port);
                start_storage_thread(address, credentials.clone(), &config.storage)?
            }
        };
        server.refer(Role::Monitor, monitor.address().clone());
        monitor.refer(Role::Scheduler, server.address().clone());
        tracing::info!("listening on {}, and for monitors on {}", server.address(), monitor.address());

        let advertised = config.advertised_object_storage_address.as_ref().unwrap_or(&storage_address);
        let settings = Settings {
            instance: ClientId(random_u64()),
            storage_address: advertised.to_string(),
            object_retention: config.object_retention,
            protected: config.protected,
            max_waiting: config.max_number_of_tasks_waiting,
            rebalance: config.load_balance.is_some(),
            scaling: config.scaling.clone(),
        };
        let mut daemon = Self {
            state: state.start(state::own_client(&server, &storage_address, credentials.clone()))?,
            web: Web::new(config, server.address(), &credentials),
            storage: StorageLink::new(storage_address, credentials, &settings, config.object_report_limit),
            core: Scheduler::new(settings),
            started: Instant::now(),
            server,
            monitor,
            reports: Reports::default(),
            unused: None,
            report_interval: config.status_report_interval,
        };
        daemon.take_notices(None);
        Ok(daemon)
    }

    pub fn address(&self) -> &Address {
        self.server.address()
    }

    pub fn monitor_address(&self) -> &Address {
        self.monitor.address()
    }

    /// See [`Server::shortcut`].
    pub fn shortcut(&self) -> String {
        self.server.shortcut()
    }

    /// Whether it has a client, an app or a spawned call that is pending.
    fn is_in_use(&self) -> bool {
        let summary = &self.state.summary;
        self.core.client_count() > 0 || !summary.apps.is_empty() || summary.calls.queued > 0
    }

    /// Has the cluster end once it has been out of use for this long.
    pub fn end_when_unused_for(&mut self, patience: Duration) {
        self.unused = Some((patience, Instant::now()));
    }

    /// Serves until it is told to stop, by `stop` or by a client.
    pub async fn run(mut self, stop: impl Future<Output = Stop>) {
        let mut report = tokio::time::interval(self.report_interval);
        report.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let alarm = tokio::time::sleep_until(self.started);
        tokio::pin!(stop, alarm);
        let (mut events, mut monitor_events) = (Vec::new(), Vec::new());
        loop {
            let mut notices = None;
            // Tasks come last, so that a flood of them cannot starve the rest.
            tokio::select! {
                biased;
                how = &mut stop => match how {
                    Stop::ForNow => break,
                    Stop::ForGood => self.core.shut_down(),
                },
                () = &mut alarm => {}
                _ = report.tick() => {
                    self.report();
                    self.end_if_unused();
                }
                Some(notice) = self.state.notices.recv() => notices = Some(notice),
                demand = self.web.next() => {
                    self.core.set_traffic(&demand.pool, demand.requests, demand.busy.into_iter().map(TaskId).collect());
                }
                owners = self.storage.next() => self.core.on_storage_owners(&owners),
                () = self.monitor.next(&mut monitor_events) => self.on_monitor_events(&mut monitor_events),
                () = self.server.next(&mut events) => {}
            }
            self.core.set_time(self.started.elapsed());
            if notices.is_some() {
                self.take_notices(notices);
            }
            events.drain(..).for_each(|event| self.on_event(event));
            if !self.flush() {
                break;
            }
            let deadline = self.started + self.core.deadline();
            if deadline != alarm.deadline() {
                alarm.as_mut().reset(deadline);
            }
        }
        tracing::info!("stopping");
        tokio::join!(self.server.close(), self.monitor.close(), self.storage.close());
        self.state.stop();
    }

    fn end_if_unused(&mut self) {
        let is_in_use = self.is_in_use();
        match &mut self.unused {
            Some((_, since)) if is_in_use => *since = Instant::now(),
            Some((patience, since)) if since.elapsed() >= *patience => self.core.shut_down(),
            _ => {}
        }
    }

    fn on_event(&mut self, event: ServerEvent) {
        match event {
            ServerEvent::Arrived(..) => {}
            ServerEvent::Departed(peer, departure) => {
                let on_purpose = departure == Departure::Left;
                self.core.client_at(peer).into_iter().for_each(|client| self.state.on_departure(client, on_purpose));
                self.core.on_departure(peer, on_purpose);
            }
            ServerEvent::Message(peer, message) => {
                self.reports.received.count(&message);
                match message {
                    Message::Query(query) if query.task.0 == 0 => {
                        self.server.send(peer, self.status());
                    }
                    Message::Request(request) => match self.core.client_at(peer) {
                        Some(_) if request.verb.starts_with("web.") => {
                            self.server.send(peer, self.web.answer(&request))
                        }
                        Some(client) => self.state.on_request(peer, client, request),
                        None => self.core.on_message(peer, Message::Request(request)),
                    },
                    Message::Open(open) => {
                        self.state.on_open(open.client);
                        self.unused.iter_mut().for_each(|(_, since)| *since = Instant::now());
                        self.core.on_message(peer, open.into());
                    }
                    message => self.core.on_message(peer, message),
                }
            }
        }
    }

    /// Does what the core asks, and returns whether to go on.
    fn flush(&mut self) -> bool {
        let mut go_on = true;
        for command in self.core.flush() {
            match command {
                Command::Send(peer, message) => {
                    self.reports.sent.count(&message);
                    self.server.send(peer, message);
                }
                Command::ToStorage(message) => self.storage.send(message),
                Command::Dismiss(peer, reason) => self.server.dismiss(peer, Farewell::Dropped, reason),
                Command::Log(text) => tracing::info!("{text}"),
                Command::PoolFailed(pool) => self.web.on_pool_failed(&pool),
                Command::Serving(pool, container, is_serving) => self.web.set_serving(&pool, container, is_serving),
                Command::Stop => go_on = false,
            }
        }
        self.server.flush();
        go_on
    }
}
