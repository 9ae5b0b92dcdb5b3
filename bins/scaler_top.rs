//! `scaler_top`: shows what a cluster is doing, in the terminal.

use scaler_config::{TopConfig, exit_with};

fn main() {
    scaler_top::run(&TopConfig::from_command_line()).unwrap_or_else(|error| exit_with(&error));
}
