//! Turns the options of `scaler up` into the plan of a scheduler with this machine's workers.

use clap::{Args, ValueHint};
use scaler_config::{Error, GuiConfig, ManagerConfig, SchedulerConfig};

use crate::plan::Plan;

/// Each value goes to a component under the same flag, and is checked by that component's own definition.
#[derive(Args)]
pub struct Up {
    /// Where the scheduler listens. It takes the next two ports too. With 127.0.0.1, no other machine can join.
    #[arg(default_value = "tcp://0.0.0.0:2345")]
    bind_address: String,
    /// How many workers to run here; 0 leaves the work to other machines. [default: the usable CPUs - 1, at least 1]
    #[arg(short = 'n', long, visible_alias = "workers", value_name = "N")]
    max_task_concurrency: Option<u32>,
    /// Where to keep spawned calls, queues, dicts and apps, so that they survive a restart. [default: in memory]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    state_dir: Option<String>,
    /// Where to serve the web endpoints of apps. [default: 127.0.0.1, at the scheduler's port + 3]
    #[arg(long, value_name = "HOST:PORT")]
    http_address: Option<String>,
    /// Serve the web monitor too.
    #[arg(long)]
    gui: bool,
    /// Serve the web monitor there. [default: 127.0.0.1:50001]
    #[arg(long, value_name = "HOST:PORT")]
    gui_address: Option<String>,
    /// The PEM certificate chain to present on a tls:// address.
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    tls_cert: Option<String>,
    /// The PEM private key of that certificate.
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    tls_key: Option<String>,
    /// Do without the token. Whoever can reach the cluster can then run code on it.
    #[arg(long)]
    no_auth: bool,
    /// The least severe events to log: CRITICAL, ERROR, WARNING, INFO or DEBUG. [default: INFO]
    #[arg(long, value_name = "LEVEL")]
    logging_level: Option<String>,
    /// How to write the log: text or json. [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
}

impl Up {
    pub fn plan(&self) -> Result<Plan, Error> {
        let mut plan = Plan::default();
        let arguments = self.with_shared([
            Some(self.bind_address.clone()),
            flag("tls-key", &self.tls_key),
            flag("state-dir", &self.state_dir),
            flag("http-address", &self.http_address),
        ]);
        let scheduler = SchedulerConfig::from_arguments(&arguments)?;
        plan.add_scheduler(&scheduler, &arguments)?;

        if self.max_task_concurrency != Some(0) {
            let arguments = self.with_shared([
                Some("baremetal_native".into()),
                Some(scheduler.bind_address.dialable().to_string()),
                Some("--mode=fixed".into()),
                flag("max-task-concurrency", &self.max_task_concurrency),
            ]);
            plan.add_manager(&ManagerConfig::from_arguments(&arguments)?, &arguments)?;
        }
        if self.gui || self.gui_address.is_some() {
            let monitor = scheduler.effective_monitor_address().map(|address| address.dialable().to_string());
            let arguments = self.with_shared([monitor, flag("gui-address", &self.gui_address)]);
            plan.add_gui(&GuiConfig::from_arguments(&arguments)?, &arguments)?;
        }
        Ok(plan)
    }

    /// A component's own arguments, then those that all share. One that dials trusts the certificate that it is given.
    fn with_shared(&self, own: impl IntoIterator<Item = Option<String>>) -> Vec<String> {
        let shared = [
            flag("tls-cert", &self.tls_cert),
            flag("logging-level", &self.logging_level),
            flag("log-format", &self.log_format),
            self.no_auth.then(|| "--no-auth".into()),
        ];
        own.into_iter().chain(shared).flatten().collect()
    }
}

fn flag(name: &str, value: &Option<impl std::fmt::Display>) -> Option<String> {
    value.as_ref().map(|value| format!("--{name}={value}"))
}
