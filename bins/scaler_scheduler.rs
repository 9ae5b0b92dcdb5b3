//! Takes tasks from clients and places them on workers.

use anyhow::Result;
use scaler_config::{SchedulerConfig, announce_ready, exit_with};
use scaler_host::StopSignals;
use scaler_scheduler::{Daemon, Stop};

fn main() {
    let is_embedded = std::env::args_os().skip(1).eq([scaler_embedded::FLAG]);
    if let Err(error) = if is_embedded { scaler_embedded::main() } else { run(&SchedulerConfig::from_command_line()) } {
        exit_with(&error);
    }
}

fn run(config: &SchedulerConfig) -> Result<()> {
    config.logging.install("scheduler")?;
    scaler_host::raise_descriptor_limit();
    scaler_host::block_on(async {
        let mut signals = StopSignals::install()?;
        let daemon = Daemon::bind(config, config.security.serving_credentials()?).await?;
        announce_ready();
        let stop = async {
            signals.next().await;
            Stop::ForNow
        };
        daemon.run(stop).await;
        Ok(())
    })?
}
