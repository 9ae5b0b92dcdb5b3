//! The options of the scheduler.

use std::{path::PathBuf, time::Duration};

use scaler_protocol::{Address, ScalingPolicy};

use super::{gui::WEB_ADDRESS, policy::PolicyOptions};
use crate::{
    Component, Error, Logging, Security, StorageConfig, StorageLimits, WebAddress,
    listeners::Listeners,
    options::{
        Document, Options, Settings, command, defaulted, group, optional, options, required, switch,
        syntax::{ADDRESS, COUNT, EVENT_LOOP, LIMIT, PATH, PERIOD, POSITIVE, SECONDS, SIGNED_SECONDS},
    },
};

/// How far from the scheduler's port its own storage listens.
const STORAGE_OFFSET: u16 = 1;
/// How far from the scheduler's port the monitor listens by default.
const MONITOR_OFFSET: u16 = 2;

options! {
    /// The configuration of `scaler_scheduler`.
    pub struct SchedulerConfig {
        /// Where to listen for clients and managers, such as `tcp://127.0.0.1:2345`.
        bind_address: Address = required("bind_address", ADDRESS).positional(),
        /// Where a separate object storage server is.
        object_storage_address: Option<Address> = optional("object_storage_address", ADDRESS)
            .short("osa")
            .otherwise("the file's storage server; with none, run storage on the scheduler's port + 1"),
        /// Where clients and managers are told to find object storage, if they reach it by another route.
        advertised_object_storage_address: Option<Address> = optional("advertised_object_storage_address", ADDRESS)
            .short("aosa")
            .otherwise("the storage's address"),
        /// Where to listen for `scaler_top` and `scaler_gui`.
        monitor_address: Option<Address> =
            optional("monitor_address", ADDRESS).short("ma").otherwise("the scheduler's port + 2"),
        /// Refuse a client's request to shut the cluster down.
        protected: bool = switch("protected").short("p"),
        /// How many tasks may wait for a worker; -1 is no limit.
        max_number_of_tasks_waiting: Option<u64> = defaulted("max_number_of_tasks_waiting", LIMIT, "-1").short("mt"),
        /// How long a client may be silent before it counts as gone.
        client_timeout: Duration = defaulted("client_timeout_seconds", PERIOD, "60").short("ct"),
        /// How long a manager may be silent before its tasks run elsewhere.
        worker_timeout: Duration = defaulted("worker_timeout_seconds", PERIOD, "60").short("wt"),
        /// How long storage keeps the objects of a client or scheduler whose connection broke.
        object_retention: Duration = defaulted("object_retention_seconds", SECONDS, "60").short("ot"),
        /// A negative number stops the scheduler from taking prefetched tasks back from one manager for another.
        /// Balancing is otherwise immediate, so only the sign matters.
        load_balance: Option<Duration> = defaulted("load_balance_seconds", SIGNED_SECONDS, "1").short("ls"),
        /// How often monitors get a status report.
        status_report_interval: Duration = defaulted("status_report_interval_seconds", PERIOD, "1").short("sri"),
        /// How many of the largest objects a status report lists.
        object_report_limit: u32 = defaulted("object_report_limit", COUNT, "500").short("orl"),
        /// Where to keep spawned calls, queues, dicts, apps, secrets and volumes, so that they survive a restart.
        state_dir: Option<PathBuf> = optional("state_dir", PATH).otherwise("keep them in memory"),
        /// How long the result of a spawned call is kept.
        result_retention: Duration = defaulted("result_retention_seconds", PERIOD, "604800"),
        /// How many results of spawned calls are kept. The oldest go first.
        result_retention_count: u32 = defaulted("result_retention_count", POSITIVE, "1000000"),
        /// How long an entry of a dict is kept after it was last read or written.
        dict_retention: Duration = defaulted("dict_retention_seconds", PERIOD, "604800"),
        /// Where to serve the web endpoints of apps, once there is one.
        http_address: Option<WebAddress> =
            optional("http_address", WEB_ADDRESS).otherwise("127.0.0.1, at the scheduler's port + 3"),
        scaling: ScalingPolicy = group().then(PolicyOptions::scaling),
        storage: StorageLimits = group(),
        security: Security = group(),
        logging: Logging = group(),
    }
    ignored {
        /// Has no effect: balancing is immediate.
        _ = optional("load_balance_trigger_times", COUNT).short("lbt"),
        /// Has no effect: the scheduler runs no Python.
        _ = optional("event_loop", EVENT_LOOP).short("el"),
        /// Has no effect.
        _ = optional("io_threads", POSITIVE).short("it"),
    }
    check = Self::check;
}

command!(
    SchedulerConfig,
    Component {
        command: "scaler_scheduler",
        section: "scheduler",
        about: "Takes tasks from clients and places them on workers.",
        options: Self::definitions,
        types: &[],
        inherit: inherit_storage_address,
    }
);

impl SchedulerConfig {
    /// Where monitors connect.
    pub fn effective_monitor_address(&self) -> Option<Address> {
        self.monitor_address.clone().or_else(|| self.bind_address.offset(MONITOR_OFFSET))
    }

    /// Each address that it listens on, after the key that decides it and its purpose.
    pub(crate) fn listeners(&self) -> Vec<(&'static str, &'static str, Address)> {
        let monitor_key = if self.monitor_address.is_some() { "monitor_address" } else { "bind_address" };
        let storage = self.bind_address.offset(STORAGE_OFFSET).filter(|_| self.object_storage_address.is_none());
        let listeners = [
            ("bind_address", "the scheduler", Some(self.bind_address.clone())),
            ("bind_address", "the scheduler's own storage", storage),
            (monitor_key, "the scheduler's monitor", self.effective_monitor_address()),
        ];
        listeners.into_iter().filter_map(|(key, purpose, address)| Some((key, purpose, address?))).collect()
    }

    fn check(&self, settings: &Settings) -> Result<(), Error> {
        let derived = [("object_storage_address", STORAGE_OFFSET), ("monitor_address", MONITOR_OFFSET)];
        for (key, offset) in derived.into_iter().filter(|(key, _)| !settings.has(key)) {
            if self.bind_address.offset(offset).is_none() {
                return Err(settings
                    .error("bind_address", format_args!("there is no port {} + {offset}", self.bind_address.port))
                    .hint(format_args!("use a lower port, or set {}", settings.name(key))));
            }
        }
        let mut listeners = Listeners::default();
        for (key, purpose, address) in self.listeners() {
            self.security.check_listener(key, &address, settings)?;
            listeners.claim(key, purpose, address, settings)?;
        }
        let Some(storage) = &self.object_storage_address else { return Ok(()) };
        if let Some(limit) = StorageLimits::definitions().iter().find(|limit| settings.has(limit.key)) {
            let name = settings.name(limit.key);
            return Err(settings
                .error(limit.key, format_args!("{name} limits the scheduler's own storage, but it uses {storage}"))
                .hint("set it on that storage server"));
        }
        listeners.check_dialled("object_storage_address", "object storage", storage, settings)
    }
}

fn inherit_storage_address(document: &Document, settings: &mut Settings) {
    if let Some((address, origin)) = document.address(StorageConfig::COMPONENT, "bind_address") {
        settings.offer("object_storage_address", vec![address.dialable().to_string()], origin);
    }
}

/// Points a manager at the file's scheduler.
pub(super) fn inherit_scheduler_address(document: &Document, settings: &mut Settings) {
    if let Some((address, origin)) = document.address(SchedulerConfig::COMPONENT, "bind_address") {
        settings.offer("scheduler_address", vec![address.dialable().to_string()], origin);
    }
}

/// Points a monitor at the file's scheduler.
pub(super) fn inherit_monitor_address(document: &Document, settings: &mut Settings) {
    let found = document.address(SchedulerConfig::COMPONENT, "monitor_address").or_else(|| {
        let (address, origin) = document.address(SchedulerConfig::COMPONENT, "bind_address")?;
        Some((address.offset(MONITOR_OFFSET)?, origin))
    });
    if let Some((address, origin)) = found {
        settings.offer("monitor_address", vec![address.dialable().to_string()], origin);
    }
}
