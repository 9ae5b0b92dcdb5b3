//! The options that only the native worker manager has.

use crate::{
    ManagerKind,
    options::{
        ManagerType, Options, defaulted, optional, options,
        syntax::{NAME, Syntax, choice},
    },
};

pub(super) const NATIVE: ManagerType = ManagerType {
    name: "baremetal_native",
    about: "Runs workers as processes on this machine.",
    options: NativeConfig::definitions,
    read: |settings| NativeConfig::read(settings).map(ManagerKind::Native),
};

const MODE: Syntax<Mode> = choice!("MODE": "dynamic" => Mode::Dynamic, "fixed" => Mode::Fixed);

/// Who decides how many workers a native manager runs.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Mode {
    /// The scheduler's scaling policy, up to the manager's concurrency.
    Dynamic,
    /// The manager's concurrency alone.
    Fixed,
}

options! {
    /// The configuration of a `baremetal_native` manager.
    pub struct NativeConfig {
        /// A dynamic manager starts and stops workers as the scheduler's policy asks; a fixed one keeps them all up.
        mode: Mode = defaulted("mode", MODE, "dynamic"),
        /// The prefix of the manager's generated name, and so of its workers' names.
        worker_type: Option<String> = optional("worker_type", NAME),
        /// The id of the manager that launched this one. That manager sets it.
        launched_by: Option<String> = optional("launched_by", NAME),
    }
}
