//! The scheduler's dealings with the state's thread: it passes requests on, and acts on what comes back.

use std::time::Duration;

use scaler_config::SchedulerConfig;
use scaler_protocol::{Address, Message};
use scaler_state::{Notice, Settings, Unstarted};
use scaler_transport::{Credentials, Server};

use crate::{Daemon, StartError};

/// How long spawned calls wait for the scheduler's own storage or socket: for ever.
const PATIENCE: Duration = Duration::from_secs(u32::MAX as u64 / 1000);

pub(crate) fn open(config: &SchedulerConfig) -> Result<Unstarted, StartError> {
    Ok(Unstarted::open(Settings {
        directory: config.state_dir.clone(),
        result_retention: config.result_retention,
        result_retention_count: config.result_retention_count.into(),
        dict_retention: config.dict_retention,
    })?)
}

pub(crate) fn own_client(server: &Server, storage: &Address, credentials: Credentials) -> scaler_client::Options {
    scaler_client::Options {
        address: server.address().dialable(),
        shortcut: Some(server.shortcut()),
        storage_address: Some(storage.dialable()),
        credentials,
        timeout: PATIENCE,
        heartbeat_interval: Duration::from_secs(2),
    }
}

impl Daemon {
    pub(crate) fn take_notices(&mut self, first: Option<Notice>) {
        let mut next = first.or_else(|| self.state.notices.try_recv().ok());
        while let Some(notice) = next {
            match notice {
                Notice::Replies(replies) => {
                    for (peer, reply) in replies {
                        let message = Message::from(reply);
                        self.reports.sent.count(&message);
                        self.server.send(peer, message);
                    }
                }
                Notice::App(name, functions) => {
                    self.web.set_app(&name, &functions);
                    self.core.set_app(&name, functions.into_iter().map(|function| function.blueprint).collect());
                }
                Notice::Spawner(client) => self.core.set_spawner(client),
                Notice::Summary(summary) => self.state.summary = *summary,
            }
            next = self.state.notices.try_recv().ok();
        }
    }
}
