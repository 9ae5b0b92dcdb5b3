//! `scaler_gui`: shows what a cluster is doing, in a browser.

use scaler_config::{GuiConfig, exit_with};

fn main() {
    let config = GuiConfig::from_command_line();
    config.logging.install("gui").unwrap_or_else(|error| exit_with(&error));
    scaler_gui::run(&config).unwrap_or_else(|error| exit_with(&error));
}
