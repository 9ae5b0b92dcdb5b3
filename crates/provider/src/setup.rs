//! Turns a configuration into what the scheduler, the reconciler and the provider are each told.

use std::{env, path};

use scaler_config::{LaunchConfig, ManagerConfig};
use scaler_protocol::{Capability, Join};
use scaler_transport::Credentials;
use serde_json::json;

use crate::{names::Tag, reconciler::Policy};

pub(crate) struct Setup {
    pub join: Join,
    pub policy: Policy,
    pub introduction: serde_json::Value,
}

impl Setup {
    pub fn new(config: &ManagerConfig, launching: &LaunchConfig, credentials: &Credentials) -> Self {
        let (name, host) = (config.name().unwrap_or(&launching.default_name), scaler_host::host_name());
        let tag = Tag::new(name, &config.scheduler_address.dialable(), &host);
        let max_workers = config.worker_limit().unwrap_or(u32::MAX);

        let scheduler = config.worker_scheduler_address.as_ref().unwrap_or(&config.scheduler_address).dialable();
        let mut arguments = vec!["baremetal_native".into(), scheduler.to_string(), "--mode=fixed".into()];
        arguments.push(format!("--launched-by={name}"));
        arguments.extend_from_slice(&launching.worker_arguments);
        let trusted = credentials.tls_ca.as_ref().or(credentials.tls_cert.as_ref()).filter(|_| scheduler.tls);
        let introduction = json!({
            "provider": launching.provider,
            "options": launching.options,
            "tag": tag.as_str(),
            "token": credentials.token.as_ref().filter(|_| !credentials.no_auth).map(|token| token.reveal()),
            "tls_ca": trusted.and_then(|path| Some(path::absolute(path).ok()?.display().to_string())),
            "drain_seconds": config.drain_timeout.as_secs_f64(),
            "executable": env::current_exe().unwrap_or_default().display().to_string(),
            "arguments": arguments,
            "workers_per_launch": launching.workers_per_launch,
            "is_loopback": scheduler.is_loopback(),
        });

        let mut resources = config.resources.clone();
        if resources.iter().chain(&config.per_worker_capabilities).all(|given| given.name != "cpu") {
            resources.push(Capability { name: "cpu".into(), amount: launching.workers_per_launch.unwrap_or(1).into() });
        }
        let capabilities = config.per_worker_capabilities.clone();
        let join =
            Join { name: name.into(), host, capabilities, resources, dynamic: true, max_workers, ..Join::default() };
        let policy = Policy {
            tag,
            max_workers,
            max_launches: launching.max_launches.unwrap_or(u32::MAX),
            cooldown: config.scale_down_cooldown,
            startup_timeout: launching.pacing.startup_timeout,
            poll_interval: launching.pacing.poll_interval,
        };
        Self { join, policy, introduction }
    }
}
