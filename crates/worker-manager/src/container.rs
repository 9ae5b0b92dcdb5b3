//! A manager inside a container: the process that has loaded one function of an app.
//!
//! Its workers are that process's threads, which `python/scaler/_apps/inputs.py` starts as a template would fork them.
//! A thread cannot be killed, so a manager that has to kill one finishes its other calls and then stops.

use std::{io, os::fd::OwnedFd};

use scaler_protocol::TaskId;

use crate::template::Template;

/// What makes a manager a container's.
pub struct Container {
    pub pool: String,
    /// Of the resident task that it is.
    pub id: TaskId,
    /// What its workers can read.
    pub runtime: String,
    /// It stops after one call.
    pub single_use: bool,
    /// A packet socket, whose other end stands in for the template.
    pub control: OwnedFd,
}

impl Container {
    pub(crate) fn template(&self) -> io::Result<Template> {
        Template::over(self.control.try_clone()?, None)
    }
}
