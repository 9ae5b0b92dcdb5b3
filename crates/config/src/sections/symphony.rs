//! The options of the manager whose workers forward their calls to IBM Spectrum Symphony.

use crate::{
    ManagerKind,
    options::{
        ManagerType, Options, optional, options, required,
        syntax::{NAME, POSITIVE},
    },
};

pub(super) const SYMPHONY: ManagerType = ManagerType {
    name: "symphony",
    about: "Forwards tasks to a service in IBM Spectrum Symphony.",
    options: SymphonyConfig::definitions,
    read: |settings| SymphonyConfig::read(settings).map(ManagerKind::Symphony),
};

options! {
    /// The configuration of a `symphony` manager.
    pub struct SymphonyConfig {
        /// The Symphony application that runs the calls.
        service_name: String = required("service_name", NAME).short("sn"),
        /// The most calls in Symphony at once.
        base_concurrency: Option<u32> = optional("base_concurrency", POSITIVE).otherwise("max_task_concurrency"),
    }
}
