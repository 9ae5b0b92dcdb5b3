//! Says how to use a stack that is ready. It never shows the token.

use scaler_config::SchedulerConfig;
use scaler_protocol::Address;

/// The GUI's link holds a code that only it knows.
pub const TO_GUI: &str = "browse:   the link that gui printed above";

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

/// `host` is this machine's name, by which others reach a scheduler that listens on every interface.
pub fn to_scheduler(scheduler: &SchedulerConfig, host: &str) -> Vec<String> {
    let SchedulerConfig { bind_address, security, .. } = scheduler;
    if bind_address.port == 0 {
        return vec!["the scheduler's log gives the ports that it chose".into()];
    }
    let certificate = security.tls_cert.as_ref().filter(|_| bind_address.tls);
    let trust = certificate.map_or(String::new(), |path| format!(", with SCALER_TLS_CA={}", path.display()));
    let authority = certificate.map_or(String::new(), |path| format!(" --tls-ca {}", path.display()));
    let no_auth = if security.no_auth { " --no-auth" } else { "" };
    let environment = if security.no_auth { ", with SCALER_NO_AUTH=1" } else { "" };

    let mut lines = vec![format!("connect:  Client(\"{}\"){trust}{environment}", bind_address.dialable())];
    let monitor = scheduler.effective_monitor_address().filter(|monitor| monitor.port != 0);
    lines.extend(monitor.map(|monitor| format!("watch:    scaler_top {}{no_auth}{authority}", monitor.dialable())));
    if bind_address.is_loopback() {
        lines.push("only this machine can join; to let others, listen on 0.0.0.0".into());
        return lines;
    }
    let host = if bind_address.is_wildcard() { host } else { &bind_address.host };
    let public = Address { host: host.into(), ..bind_address.clone() };
    lines.push(format!("add a machine:  scaler_worker_manager baremetal_native {public}{no_auth}"));
    if !security.no_auth {
        lines.push("  there, first set SCALER_TOKEN to what `scaler token` prints here".into());
    }
    lines.extend(certificate.map(|path| format!("  and set SCALER_TLS_CA to a copy of {}", path.display())));
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    fn directions(arguments: &[&str]) -> String {
        to_scheduler(&SchedulerConfig::from_arguments(arguments).unwrap(), "head").join("\n")
    }

    #[test]
    fn other_machines_join_by_this_one_s_name() {
        insta::assert_snapshot!(directions(&["tcp://0.0.0.0:7000"]), @r#"
        connect:  Client("tcp://127.0.0.1:7000")
        watch:    scaler_top tcp://127.0.0.1:7002
        add a machine:  scaler_worker_manager baremetal_native tcp://head:7000
          there, first set SCALER_TOKEN to what `scaler token` prints here
        "#);
    }

    #[test]
    fn no_machine_is_told_to_join_a_scheduler_on_loopback() {
        assert!(!directions(&["tcp://127.0.0.1:7000"]).contains("scaler_worker_manager"));
    }

    #[test]
    fn without_authentication_no_token_is_asked_for() {
        let directions = directions(&["tcp://0.0.0.0:7000", "--no-auth"]);
        assert!(directions.ends_with("baremetal_native tcp://head:7000 --no-auth"), "{directions}");
    }
}
