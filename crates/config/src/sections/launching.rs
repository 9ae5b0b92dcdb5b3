//! What the types of manager that launch other managers have in common, and the type for a user's own provider.

use std::{collections::BTreeMap, time::Duration};

use serde::Serialize;

use crate::{
    Concurrency, Error, ManagerKind,
    error::quoted,
    options::{
        ManagerType, Options, Settings, defaulted, group, optional, options, required,
        syntax::{PERIOD, POSITIVE, Shape, Syntax},
    },
};

/// The options that describe workers, and so are handed on to each launched manager.
const HANDED_ON: &[&str] = &[
    "object_storage_address",
    "per_worker_capabilities",
    "resources",
    "per_worker_task_queue_size",
    "heartbeat_interval_seconds",
    "task_timeout_seconds",
    "death_timeout_seconds",
    "garbage_collect_interval_seconds",
    "trim_memory_threshold_bytes",
    "preload",
    "python",
    "memory_limit",
    "max_tasks_per_worker",
    "drain_timeout_seconds",
    "object_cache_size",
    "no_auth",
    "logging_level",
    "log_format",
];

/// Words between commas.
pub(super) const WORDS: Syntax<Vec<String>> =
    Syntax::new("LIST", Shape::Pairs, |text| Ok(words(text).map(Into::into).collect()));

pub(super) const TEXT_PAIRS: Syntax<BTreeMap<String, String>> = Syntax::new("PAIRS", Shape::Pairs, |text| {
    let pair = |pair: &str| match pair.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.trim().into(), value.trim().into())),
        _ => Err(Error::new(format_args!("{} is not a pair", quoted(pair))).hint("write it like `team=risk,env=prod`")),
    };
    words(text).map(pair).collect()
});

const CLASS: Syntax<String> = Syntax::new("CLASS", Shape::Text, |text| match text.trim().split_once(':') {
    Some((module, class)) if !module.is_empty() && !class.is_empty() => Ok(text.trim().into()),
    _ => Err(Error::new(format_args!("{} names no class", quoted(text))).hint("write it like `pkg.mod:Class`")),
});

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|word| !word.is_empty())
}

options! {
    /// How patient and how attentive a manager is with what it launches.
    pub struct Pacing {
        /// How long a launch may run without joining the scheduler before it is ended. Time in a queue does not count.
        startup_timeout: Duration = defaulted("startup_timeout_seconds", PERIOD, "600"),
        /// How often to ask the service what exists.
        poll_interval: Duration = defaulted("poll_interval_seconds", PERIOD, "10"),
    }
}

/// The configuration of a manager that launches native managers through a provider.
#[derive(Clone, Debug, PartialEq)]
pub struct LaunchConfig {
    /// The manager's name if it has no id. It is never random, since a restarted manager finds its launches by it.
    pub default_name: String,
    /// The provider's Python class, as `module:Class`.
    pub provider: String,
    /// The type's own options, for the provider.
    pub options: serde_json::Value,
    /// None leaves it to the provider.
    pub workers_per_launch: Option<u32>,
    pub max_launches: Option<u32>,
    pub pacing: Pacing,
    /// Flags for each launched manager.
    pub worker_arguments: Vec<String>,
    /// Environment variables that stand for options which must stay off command lines.
    pub secrets: Vec<(&'static str, String)>,
}

impl LaunchConfig {
    /// How long a manager that is stopping keeps trying to end its launches, once they have had their time to drain.
    pub const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(45);

    pub(super) fn new(settings: &Settings, provider: &str, options: &impl Serialize) -> Result<Self, Error> {
        Ok(Self {
            default_name: settings.manager_type.map_or("", |manager_type| manager_type.name).into(),
            provider: provider.into(),
            options: serde_json::to_value(options).map_err(Error::new)?,
            workers_per_launch: None,
            max_launches: None,
            pacing: Pacing::read(settings)?,
            worker_arguments: settings.flags(|definition| HANDED_ON.contains(&definition.key)),
            secrets: settings.secrets(),
        })
    }

    /// The most workers over all launches, if there is a limit.
    pub fn limit(&self, concurrency: Concurrency) -> Option<u32> {
        let per_launch = self.workers_per_launch.unwrap_or(1);
        let by_launches = self.max_launches.map(|launches| launches.saturating_mul(per_launch));
        match concurrency {
            Concurrency::Default => by_launches.or(concurrency.limit().map(|cpus| cpus.max(per_launch))),
            _ => concurrency.limit().into_iter().chain(by_launches).min(),
        }
    }
}

pub(super) const CUSTOM: ManagerType = ManagerType {
    name: "custom",
    about: "Launches workers through a provider of your own.",
    options: CustomOptions::definitions,
    read: |settings| {
        let own = CustomOptions::read(settings)?;
        let config = LaunchConfig::new(settings, &own.provider, &own.provider_options)?;
        Ok(ManagerKind::Launching(LaunchConfig { workers_per_launch: own.workers_per_launch, ..config }))
    },
};

options! {
    struct CustomOptions {
        /// A subclass of `scaler.providers.Provider`, as `pkg.mod:Class`.
        provider: String = required("provider", CLASS),
        /// What the provider finds in `context.options`, such as `zone=b,image=worker`.
        provider_options: BTreeMap<String, String> = optional("provider_options", TEXT_PAIRS).or_empty(),
        /// How many workers each launch runs.
        workers_per_launch: Option<u32> = optional("workers_per_launch", POSITIVE).otherwise("what the provider says"),
        pacing: Pacing = group(),
    }
}
