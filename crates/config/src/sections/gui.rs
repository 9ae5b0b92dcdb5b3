//! The options of the web monitor.

use std::{fmt, time::Duration};

use scaler_protocol::Address;

use super::scheduler::inherit_monitor_address;
use crate::{
    Component, Error, Logging, Security,
    error::quoted,
    options::{
        Options, command, defaulted, group, optional, options, required,
        syntax::{ADDRESS, PERIOD, PORT, POSITIVE, Shape, Syntax},
    },
};

pub(super) const WEB_ADDRESS: Syntax<WebAddress> = Syntax::new("HOST:PORT", Shape::Text, |text| {
    let address = format!("tcp://{}", text.trim().trim_start_matches("http://")).parse();
    address.map(|Address { host, port, .. }| WebAddress { host, port }).map_err(|_| {
        Error::new(format_args!("{} is not a host and a port", quoted(text))).hint("write it like 127.0.0.1:50001")
    })
});

/// Where a web server listens. Displays as `host:port`.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct WebAddress {
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
}

impl fmt::Display for WebAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(formatter, "[{host}]:{port}") } else { write!(formatter, "{host}:{port}") }
    }
}

options! {
    /// The configuration of `scaler_gui`.
    pub struct GuiConfig {
        /// The scheduler's monitor address, such as `tcp://127.0.0.1:2347`.
        monitor_address: Address = required("monitor_address", ADDRESS).positional().otherwise("the file's scheduler"),
        /// Where to serve the pages.
        gui_address: WebAddress = defaulted("gui_address", WEB_ADDRESS, "127.0.0.1:50001"),
        /// Replaces the port of that address.
        web_port: Option<u16> = optional("web_port", PORT).then(|port, settings| {
            let overruled = settings.is_flag("gui_address") && !settings.is_flag("web_port");
            Ok(port.filter(|_| !overruled))
        }),
        /// How often browsers are updated.
        broadcast_interval: Duration = defaulted("broadcast_interval_seconds", PERIOD, "0.5").short("bi"),
        /// How many finished tasks to remember.
        task_log_max_size: u32 = defaulted("task_log_max_size", POSITIVE, "50000").short("tl"),
        /// How often the scheduler reports. After five such intervals of silence, the pages show it as stale.
        status_report_interval: Duration = defaulted("status_report_interval_seconds", PERIOD, "1").short("sri"),
        security: Security = group(),
        logging: Logging = group(),
    }
}

command!(
    GuiConfig,
    Component {
        command: "scaler_gui",
        section: "gui",
        about: "Shows what a cluster is doing, in a browser.",
        options: Self::definitions,
        types: &[],
        inherit: inherit_monitor_address,
    }
);

impl GuiConfig {
    /// Where to listen: `gui_address`, on `web_port` if there is one.
    pub fn web_address(&self) -> WebAddress {
        WebAddress { host: self.gui_address.host.clone(), port: self.web_port.unwrap_or(self.gui_address.port) }
    }
}
