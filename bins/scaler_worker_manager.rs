//! Provides a scheduler with workers.

use anyhow::Result;
use scaler_config::{ManagerConfig, announce_ready, exit_with};
use scaler_worker_manager::{Manager, Surroundings};

fn main() {
    if let Err(error) = run(&ManagerConfig::from_command_line()) {
        exit_with(&error);
    }
}

fn run(config: &ManagerConfig) -> Result<()> {
    config.logging.install("manager")?;
    scaler_host::block_on(async {
        let stops = scaler_host::StopSignals::install()?.into_channel();
        let manager = Manager::start(config, &config.security.dialling_credentials()?, Surroundings::default()).await?;
        Ok(manager.run(stops, announce_ready).await?)
    })?
}
