//! The options of the object storage server.

use std::path::PathBuf;

use scaler_protocol::Address;

use crate::{
    Component, Error, Logging, Security,
    options::{
        Options, Settings, command, group, optional, options, required,
        syntax::{ADDRESS, NAME, PATH, SIZE},
    },
};

options! {
    /// How much object storage may hold.
    #[derive(Default)]
    pub struct StorageLimits {
        /// How much object storage holds in memory before it spills to disk.
        memory_limit: Option<u64> = optional("storage_memory_limit", SIZE).otherwise("half the machine's memory"),
        /// Where object storage spills.
        spill_directory: Option<PathBuf> = optional("spill_directory", PATH).otherwise("the temporary directory"),
        /// How much object storage may spill.
        spill_limit: Option<u64> = optional("spill_limit", SIZE).otherwise("until the disk is full"),
    }
}

options! {
    /// The configuration of `scaler_object_storage_server`.
    pub struct StorageConfig {
        /// Where to listen, such as `tcp://127.0.0.1:2346`.
        bind_address: Address = required("bind_address", ADDRESS).positional(),
        /// The server's name in logs.
        identity: Option<String> = optional("identity", NAME),
        storage: StorageLimits = group(),
        security: Security = group(),
        logging: Logging = group(),
    }
    check = Self::check;
}

command!(
    StorageConfig,
    Component {
        command: "scaler_object_storage_server",
        section: "object_storage_server",
        about: "Holds the large arguments and results of tasks.",
        options: Self::definitions,
        types: &[],
        inherit: |_, _| {},
    }
);

impl StorageConfig {
    fn check(&self, settings: &Settings) -> Result<(), Error> {
        self.security.check_listener("bind_address", &self.bind_address, settings)
    }
}
