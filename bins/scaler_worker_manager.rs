//! Provides a scheduler with workers.

use anyhow::Result;
use scaler_config::{ManagerConfig, ManagerKind, announce_ready, exit_with};
use scaler_worker_manager::{Manager, Surroundings, installed_python};

fn main() {
    if let Err(error) = run(&ManagerConfig::from_command_line()) {
        exit_with(&error);
    }
}

fn run(config: &ManagerConfig) -> Result<()> {
    config.logging.install("manager")?;
    scaler_host::block_on(async {
        let stops = scaler_host::StopSignals::install()?.into_channel();
        let credentials = config.security.dialling_credentials()?;
        if let ManagerKind::Launching(launching) = &config.kind {
            let python = installed_python();
            return Ok(scaler_provider::run(config, launching, credentials, python, stops, announce_ready).await?);
        }
        let manager = Manager::start(config, &credentials, Surroundings::default()).await?;
        Ok(manager.run(stops, announce_ready).await?)
    })?
}
