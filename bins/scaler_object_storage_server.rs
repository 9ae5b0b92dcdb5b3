//! Holds the large arguments and results of tasks.

use anyhow::Result;
use scaler_config::{StorageConfig, announce_ready, exit_with};
use scaler_host::StopSignals;
use scaler_object_storage::StorageServer;
use scaler_scheduler::storage_limits;

fn main() {
    if let Err(error) = run(&StorageConfig::from_command_line()) {
        exit_with(&error);
    }
}

fn run(config: &StorageConfig) -> Result<()> {
    config.logging.install(config.identity.as_deref().unwrap_or("storage"))?;
    scaler_host::block_on(async {
        let mut signals = StopSignals::install()?;
        let credentials = config.security.serving_credentials()?;
        let server = StorageServer::bind(&config.bind_address, credentials, storage_limits(&config.storage)).await?;
        tracing::info!("listening on {}", server.address());
        announce_ready();
        server.run(signals.next()).await;
        Ok(())
    })?
}
