//! The scheduler's dealings with object storage: its link to it, and running it if nobody else does.

use std::{collections::VecDeque, io, sync::mpsc, thread};

use scaler_config::StorageLimits;
use scaler_object_storage::{Limits, StorageServer};
use scaler_protocol::{Address, ClientId, Message, Open, Query, Role, StorageStatus};
use scaler_scheduler_core::Settings;
use scaler_transport::{Credentials, Link, LinkError, LinkEvent, LinkOptions};

use crate::StartError;

/// How many messages wait while storage is away. What those before them would have freed goes with its client.
const BACKLOG_MESSAGES: usize = 10_000;

/// The operator's limits, with this machine's defaults. It also raises this process's limit on open files.
pub fn storage_limits(chosen: &StorageLimits) -> Limits {
    Limits {
        memory_bytes: chosen.memory_limit.unwrap_or_else(|| scaler_host::usable_memory_bytes() / 2),
        memory_objects: scaler_host::raise_descriptor_limit() / 4,
        spill_directory: chosen.spill_directory.clone().unwrap_or_else(std::env::temp_dir),
        spill_bytes: chosen.spill_limit,
    }
}

/// Runs object storage until the process ends, on its own thread so that no transfer delays a task.
pub fn start_storage_thread(
    address: Address,
    credentials: Credentials,
    limits: &StorageLimits,
) -> Result<Address, StartError> {
    let limits = storage_limits(limits);
    let (sender, bound) = mpsc::channel();
    thread::Builder::new().name("storage".into()).spawn(move || {
        scaler_host::block_on(async {
            match StorageServer::bind(&address, credentials, limits).await {
                Ok(server) => {
                    let _ = sender.send(Ok(server.address().clone()));
                    server.run(std::future::pending()).await;
                }
                Err(error) => drop(sender.send(Err(error))),
            }
        })
    })?;
    Ok(bound.recv().map_err(|_| io::Error::other("its thread has no runtime"))??)
}

/// While this is connected, storage keeps the results that the scheduler holds.
pub(crate) struct StorageLink {
    link: Link,
    open: Open,
    backlog: VecDeque<Message>,
    report_limit: u32,
    awaits_status: bool,
    /// The last that was logged.
    trouble: Option<LinkError>,
    pub status: StorageStatus,
}

impl StorageLink {
    pub fn new(address: Address, credentials: Credentials, settings: &Settings, report_limit: u32) -> Self {
        let retention_ms = settings.object_retention.as_millis().try_into().unwrap_or(u32::MAX);
        Self {
            link: Link::new(LinkOptions::new(address.dialable(), Role::Scheduler, Role::Storage, credentials)),
            open: Open { client: settings.instance, retention_ms },
            backlog: VecDeque::new(),
            report_limit,
            awaits_status: false,
            trouble: None,
            status: StorageStatus::default(),
        }
    }

    pub fn send(&mut self, message: Message) {
        if self.link.is_up() {
            self.link.send(message);
            return self.link.flush();
        }
        if self.backlog.len() == BACKLOG_MESSAGES {
            self.backlog.pop_front();
        }
        self.backlog.push_back(message);
    }

    pub fn ask_for_status(&mut self) {
        if self.link.is_up() && !std::mem::replace(&mut self.awaits_status, true) {
            self.send(Query { limit: self.report_limit, ..Query::default() }.into());
        }
    }

    /// Returns the owners of objects, whenever storage lists them.
    pub async fn next(&mut self) -> Vec<ClientId> {
        let mut owners = Vec::new();
        match self.link.next().await {
            LinkEvent::Up => {
                tracing::info!("connected to object storage at {}", self.link.address());
                self.link.send(self.open.clone());
                self.backlog.drain(..).for_each(|message| self.link.send(message));
                (self.trouble, self.awaits_status) = (None, false);
                self.ask_for_status();
            }
            LinkEvent::Messages(messages) => {
                for message in messages {
                    match message {
                        Message::StorageStatus(status) => (self.status, self.awaits_status) = (status, false),
                        Message::Owners(listed) => owners = listed.ids,
                        _ => {}
                    }
                }
            }
            LinkEvent::Down(error) => {
                self.status = StorageStatus::default();
                if self.trouble.as_ref() != Some(&error) {
                    tracing::warn!("waiting for object storage at {}: {error}", self.link.address());
                    self.trouble = Some(error);
                }
            }
        }
        owners
    }

    pub async fn close(self) {
        self.link.close().await;
    }
}
