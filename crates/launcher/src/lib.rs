//! The `scaler` command: starts a stack of components, each in its own process, and keeps it up.
//!
//! A file or `scaler up` gives a `plan`. The `supervisor` decides what to start and stop, with no I/O and no clock,
//! and `launch` carries that out on `child` processes, whose output meets in the `console`.

mod child;
mod cli;
mod console;
mod directions;
mod launch;
mod plan;
mod supervisor;
mod tether;
mod up;

pub use cli::main;
