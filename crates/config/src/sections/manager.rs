//! The options that every type of worker manager has.

use std::{num::NonZero, path::PathBuf, thread, time::Duration};

use scaler_protocol::{Address, Capability};

use super::{
    aws::{BATCH, EC2, ECS},
    capabilities::{CAPABILITIES, RESOURCES},
    launching::CUSTOM,
    native::NATIVE,
    scheduler::inherit_scheduler_address,
    slurm::SLURM,
    symphony::SYMPHONY,
};
use crate::{
    Component, Error, LaunchConfig, Logging, Mode, NativeConfig, Security, SymphonyConfig,
    error::quoted,
    options::{
        Options, Settings, command, computed, defaulted, group, optional, options, required, switch,
        syntax::{self, ADDRESS, EVENT_LOOP, NAME, PATH, PERIOD, POSITIVE, SECONDS, SIZE, Shape, Syntax},
    },
};

const CONCURRENCY: Syntax<Concurrency> = Syntax::new("N", Shape::Number, |text| {
    let count: i64 = syntax::integer(text, -1, u32::MAX.into())?;
    Ok(count.try_into().map_or(Concurrency::Unlimited, Concurrency::Exactly))
});
const PRELOAD: Syntax<String> = Syntax::new("SPEC", Shape::Text, preload);

/// How many workers a manager may run.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Concurrency {
    /// The usable CPUs less one, and at least one.
    #[default]
    Default,
    Unlimited,
    Exactly(u32),
}

impl Concurrency {
    /// The number on this machine, if there is a limit.
    pub fn limit(self) -> Option<u32> {
        let cpus = || thread::available_parallelism().map_or(1, NonZero::get);
        match self {
            Self::Default => Some(u32::try_from(cpus() - 1).unwrap_or(u32::MAX).max(1)),
            Self::Unlimited => None,
            Self::Exactly(count) => Some(count),
        }
    }
}

/// A manager's type, with that type's own options.
#[derive(Clone, Debug, PartialEq)]
pub enum ManagerKind {
    Native(NativeConfig),
    Symphony(SymphonyConfig),
    Launching(LaunchConfig),
}

options! {
    /// The configuration of `scaler_worker_manager`.
    pub struct ManagerConfig {
        /// Where the scheduler is, such as `tcp://127.0.0.1:2345`.
        scheduler_address: Address =
            required("scheduler_address", ADDRESS).positional().alias("bind_address").otherwise("the file's scheduler"),
        /// The manager's name in monitors and policies.
        worker_manager_id: Option<String> = optional("worker_manager_id", NAME).short("wmi").otherwise("generated"),
        /// Where workers, and the clients inside their tasks, find the scheduler, if they reach it by another route.
        worker_scheduler_address: Option<Address> =
            optional("worker_scheduler_address", ADDRESS).short("wsa").otherwise("the scheduler's address"),
        /// Where object storage is.
        object_storage_address: Option<Address> =
            optional("object_storage_address", ADDRESS).short("osa").otherwise("where the scheduler says"),
        /// The most workers to run, or in fixed mode the exact number; -1 is no limit.
        max_task_concurrency: Concurrency = optional("max_task_concurrency", CONCURRENCY)
            .short("mtc")
            .short("n")
            .alias("num_of_workers")
            .otherwise("the usable CPUs - 1, at least 1")
            .then(|concurrency, _| Ok(concurrency.unwrap_or_default())),
        /// How long workers must be surplus before they stop.
        scale_down_cooldown: Duration = defaulted("scale_down_cooldown_seconds", SECONDS, "30").short("sdc"),
        /// What the workers offer to tasks, such as `linux,cpu=8`. Only the names count.
        per_worker_capabilities: Vec<Capability> = optional("per_worker_capabilities", CAPABILITIES)
            .short("pwc")
            .then(|capabilities, _| Ok(capabilities.unwrap_or_default())),
        /// Amounts for the whole machine, which tasks hold while they run, such as `gpu=2,memory=8GiB`.
        resources: Vec<Capability> = optional("resources", RESOURCES)
            .otherwise("the machine's cpu and memory")
            .then(|resources, _| Ok(resources.unwrap_or_default())),
        /// The most tasks to prefetch for each worker.
        per_worker_task_queue_size: u32 = defaulted("per_worker_task_queue_size", POSITIVE, "1000").short("wtqs"),
        /// How often to tell the scheduler that the manager is alive.
        heartbeat_interval: Duration = defaulted("heartbeat_interval_seconds", PERIOD, "2").short("his"),
        /// How long a task may run before it fails; 0 is no limit.
        task_timeout: Option<Duration> = defaulted("task_timeout_seconds", SECONDS, "0")
            .short("tts")
            .then(|timeout, _| Ok((!timeout.is_zero()).then_some(timeout))),
        /// How long the scheduler may stay away before the manager exits.
        death_timeout: Duration = defaulted("death_timeout_seconds", PERIOD, "300").short("dts"),
        /// How often workers collect garbage.
        garbage_collect_interval: Duration = defaulted("garbage_collect_interval_seconds", PERIOD, "30").short("gc"),
        /// A worker that uses more memory than this returns what is free to the system.
        trim_memory_threshold_bytes: u64 = defaulted("trim_memory_threshold_bytes", SIZE, "1GiB").short("tm"),
        /// What each worker runs before its first task: `pkg.mod`, or `pkg.mod:func(1, kw="v")` with literal arguments.
        preload: Option<String> = optional("preload", PRELOAD),
        /// The workers' Python interpreter.
        python: Option<PathBuf> = optional("python", PATH).otherwise("the one installed beside this command"),
        /// The most memory that each worker may use; 0 is no limit.
        memory_limit: Option<u64> =
            defaulted("memory_limit", SIZE, "0").then(|limit, _| Ok((limit > 0).then_some(limit))),
        /// Replace a worker after this many tasks.
        max_tasks_per_worker: Option<u64> =
            optional("max_tasks_per_worker", POSITIVE).otherwise("never").then(|count, _| Ok(count.map(u64::from))),
        /// How long running tasks may go on after SIGTERM or Ctrl-C.
        drain_timeout: Duration = defaulted("drain_timeout_seconds", SECONDS, "30"),
        /// How much memory holds large objects for this machine's workers to share.
        object_cache_size: u64 = defaulted("object_cache_size", SIZE, "2GiB"),
        kind: ManagerKind = computed(|settings| {
            (settings.manager_type.ok_or_else(|| settings.missing("type"))?.read)(settings)
        }),
        security: Security = group(),
        logging: Logging = group(),
    }
    ignored {
        /// Has no effect: a task is never suspended for another.
        _ = switch("hard_processor_suspend").short("hps"),
        /// Has no effect: the manager runs no Python.
        _ = optional("event_loop", EVENT_LOOP).short("el"),
        /// Has no effect.
        _ = optional("io_threads", POSITIVE).short("it"),
    }
    check = Self::check;
}

command!(
    ManagerConfig,
    Component {
        command: "scaler_worker_manager",
        section: "worker_manager",
        about: "Provides a scheduler with workers.",
        options: Self::definitions,
        types: &[NATIVE, SLURM, ECS, BATCH, EC2, SYMPHONY, CUSTOM],
        inherit: inherit_scheduler_address,
    }
);

impl ManagerConfig {
    /// The manager's name, unless one is to be generated.
    pub fn name(&self) -> Option<&str> {
        match (&self.worker_manager_id, &self.kind) {
            (None, ManagerKind::Launching(launching)) => Some(&launching.default_name),
            (id, _) => id.as_deref(),
        }
    }

    /// The most workers that it runs or launches, if there is a limit.
    pub fn worker_limit(&self) -> Option<u32> {
        match &self.kind {
            ManagerKind::Native(_) => self.max_task_concurrency.limit(),
            ManagerKind::Symphony(symphony) => symphony.base_concurrency.or(self.max_task_concurrency.limit()),
            ManagerKind::Launching(launching) => launching.limit(self.max_task_concurrency),
        }
    }

    fn check(&self, settings: &Settings) -> Result<(), Error> {
        let fixed = matches!(self.kind, ManagerKind::Native(NativeConfig { mode: Mode::Fixed, .. }));
        if fixed && self.max_task_concurrency == Concurrency::Unlimited {
            let name = settings.name("max_task_concurrency");
            return Err(settings
                .error("max_task_concurrency", format_args!("{name} is -1, no limit, but the mode is `fixed`"))
                .hint("give the number of workers, or use the mode `dynamic`"));
        }
        let is_uncounted = |name: &&String| self.per_worker_capabilities.iter().any(|other| other.name == **name);
        if let Some(name) = self.resources.iter().map(|resource| &resource.name).find(is_uncounted) {
            let (counted, uncounted) = (settings.name("resources"), settings.name("per_worker_capabilities"));
            return Err(settings
                .error("resources", format_args!("{} is in both {counted} and {uncounted}", quoted(name)))
                .hint(format_args!("keep it in {counted} to have it counted, or in {uncounted} not to")));
        }
        Ok(())
    }
}

/// Checks the outline; the arguments are Python's to read.
fn preload(text: &str) -> Result<String, Error> {
    let is_identifier = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
    let is_dotted = |name: &str| name.trim().split('.').all(is_identifier);
    let text = text.trim();
    let valid = match text.split_once(':') {
        None => is_dotted(text),
        Some((module, call)) => {
            let (function, arguments) = call.split_once('(').unwrap_or((call, ")"));
            is_dotted(module) && is_dotted(function) && arguments.ends_with(')')
        }
    };
    valid.then(|| text.into()).ok_or_else(|| {
        Error::new(format_args!("{} is neither a module nor a call", quoted(text)))
            .hint("write it like `pkg.mod` or `pkg.mod:func(1, kw=\"v\")`")
    })
}
