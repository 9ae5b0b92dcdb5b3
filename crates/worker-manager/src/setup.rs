//! Turns a configuration into a manager.

use std::{future::poll_fn, path::PathBuf};

use scaler_config::{ManagerConfig, ManagerKind, Mode, NativeConfig};
use scaler_object_storage::Remote;
use scaler_protocol::{Capability, Join, Role, random_u64};
use scaler_transport::{Credentials, Link, LinkOptions};

use crate::{
    Container, ManagerError, Surroundings,
    agent::{Agent, Settings},
    cache::Cache,
    gpus,
    interpreter::template_command,
    native::{Native, Processes},
    template::{Template, TemplateEvent},
};

/// With no limit given, a manager runs at most one worker for this much of the machine's memory.
const MEMORY_PER_WORKER_BYTES: u64 = 128 << 20;

pub(crate) async fn agent(
    config: &ManagerConfig,
    credentials: &Credentials,
    surroundings: Surroundings,
) -> Result<Agent<Native>, ManagerError> {
    // Calls that are forwarded use other machines' GPUs.
    if matches!(config.kind, ManagerKind::Native(_)) {
        gpus::check_offer(&config.resources)?;
    }

    scaler_host::raise_descriptor_limit();
    let (join, shortcut) = (introduction(config), surroundings.shortcut.clone());
    let command = {
        let (config, credentials, workers) = (config.clone(), credentials.clone(), join.max_workers);
        move || template_command(&config, &credentials, &surroundings, workers)
    };
    let python = PathBuf::from(command().get_program());
    let mut was_killed = false;
    let (template, runtime) = loop {
        let mut template = Template::start(command()).map_err(|error| ManagerError::NoPython(python.clone(), error))?;
        match poll_fn(|context| template.poll_next(context)).await {
            TemplateEvent::Hello { version, runtime } if version == env!("CARGO_PKG_VERSION") => {
                break (template, runtime);
            }
            TemplateEvent::Hello { version, .. } => return Err(ManagerError::OtherVersion(python, version)),
            _ if was_killed => return Err(ManagerError::NoRuntime(python)),
            _ => was_killed = template.stop().await,
        }
        if !was_killed {
            return Err(ManagerError::NoRuntime(python));
        }
    };
    tracing::info!("worker manager {} runs up to {} workers on {}", join.name, join.max_workers, python.display());

    let settings = Settings {
        join,
        runtime,
        cooldown: config.scale_down_cooldown,
        task_timeout: config.task_timeout,
        max_tasks_per_worker: config.max_tasks_per_worker,
        single_use: false,
    };
    let processes = Processes::new(template, Some(Box::new(command)));
    Ok(Agent::new(settings, machine(config, credentials, shortcut, processes)))
}

pub(crate) fn container_agent(
    config: &ManagerConfig,
    credentials: &Credentials,
    shortcut: Option<String>,
    container: Container,
) -> Result<Agent<Native>, ManagerError> {
    let template = container.template().map_err(|error| ManagerError::NoWorkers(error.to_string()))?;
    let Container { pool, id, runtime, single_use, .. } = container;
    let join = Join {
        name: config.worker_manager_id.clone().unwrap_or_default(),
        host: scaler_host::host_name(),
        max_workers: config.worker_limit().unwrap_or(1),
        queue_size: if single_use { 0 } else { config.per_worker_task_queue_size },
        pool,
        container: id,
        ..Join::default()
    };
    let settings = Settings { join, runtime, single_use, ..Settings::default() };
    Ok(Agent::new(settings, machine(config, credentials, shortcut, Processes::new(template, None))))
}

fn machine(
    config: &ManagerConfig,
    credentials: &Credentials,
    shortcut: Option<String>,
    processes: Processes,
) -> Native {
    let mut scheduler =
        LinkOptions::new(config.scheduler_address.clone(), Role::Manager, Role::Scheduler, credentials.clone());
    scheduler.heartbeat_interval = config.heartbeat_interval;
    let storage = LinkOptions { service: Role::Storage, ..scheduler.clone() };
    scheduler.shortcut = shortcut;
    Native {
        link: Link::new(scheduler),
        storage: Remote::new(storage, None),
        cache: Cache::new(config.object_cache_size, scaler_host::raise_descriptor_limit() as usize / 4),
        processes,
    }
}

fn introduction(config: &ManagerConfig) -> Join {
    let forwarding = NativeConfig { mode: Mode::Dynamic, worker_type: Some("symphony".into()), launched_by: None };
    let NativeConfig { mode, worker_type, launched_by } = match &config.kind {
        ManagerKind::Native(native) => native,
        _ => &forwarding,
    };
    let (host, memory) = (scaler_host::host_name(), scaler_host::usable_memory_bytes());
    let generated = || format!("{}-{:04x}", worker_type.as_ref().unwrap_or(&host), random_u64() as u16);
    let mut resources = config.resources.clone();
    // Calls that are forwarded run on other machines, of unknown size.
    let detected = [("cpu", scaler_host::usable_cpus().into()), ("memory", memory as i64)];
    for (name, amount) in detected.into_iter().filter(|_| matches!(config.kind, ManagerKind::Native(_))) {
        if resources.iter().chain(&config.per_worker_capabilities).all(|given| given.name != name) {
            resources.push(Capability { name: name.into(), amount });
        }
    }
    Join {
        name: config.worker_manager_id.clone().unwrap_or_else(generated),
        host,
        capabilities: config.per_worker_capabilities.clone(),
        resources,
        dynamic: *mode == Mode::Dynamic,
        max_workers: config.worker_limit().unwrap_or((memory / MEMORY_PER_WORKER_BYTES).max(1) as u32),
        queue_size: config.per_worker_task_queue_size,
        launched_by: launched_by.clone().unwrap_or_default(),
        ..Join::default()
    }
}
