//! The options of the terminal monitor.

use std::time::Duration;

use scaler_protocol::Address;

use super::scheduler::inherit_monitor_address;
use crate::{
    Component, Security,
    options::{
        Options, command, defaulted, group, options, required, switch,
        syntax::{ADDRESS, PERIOD},
    },
};

options! {
    /// The configuration of `scaler_top`.
    pub struct TopConfig {
        /// The scheduler's monitor address, such as `tcp://127.0.0.1:2347`.
        monitor_address: Address = required("monitor_address", ADDRESS).positional().otherwise("the file's scheduler"),
        /// How long to wait for the scheduler.
        timeout: Duration = defaulted("timeout", PERIOD, "5").short("t"),
        /// Print one snapshot and exit.
        once: bool = switch("once"),
        /// Print the status as JSON.
        json: bool = switch("json"),
        security: Security = group(),
    }
}

command!(
    TopConfig,
    Component {
        command: "scaler_top",
        section: "top",
        about: "Shows what a cluster is doing, in the terminal.",
        options: Self::definitions,
        types: &[],
        inherit: inherit_monitor_address,
    }
);
