//! Flags win over the file, and the file over defaults.

use std::time::Duration;

use scaler_config::*;

use crate::{file, local, with_config, words};

const STACK: &str = r#"
[object_storage_server]
bind_address = "tcp://0.0.0.0:7100"

[scheduler]
bind_address = "tcp://0.0.0.0:7000"
protected = true
client_timeout_seconds = 1.5
worker_timeout_seconds = 1_000
load_balance_seconds = -1
logging_paths = ["a.log", "-b.log"]
policy_engine_type = "waterfall_v1"
policy_content = """
1, near, 2
2, far, 4
"""

[[worker_manager]]
type = "baremetal_native"
worker_manager_id = "near"
num_of_workers = 2
hard_processor_suspend = false
per_worker_capabilities = ["ssd", "zone=3"]
logging_paths = []

[[worker_manager]]
type = "baremetal_native"
worker_manager_id = "far"
max_task_concurrency = -1
resources = { gpu = 2, memory = "1GiB" }

[gui]
web_port = 9000

[top]
"#;

#[test]
fn a_flag_replaces_one_key_and_leaves_the_others() {
    let scheduler = SchedulerConfig::from_arguments(with_config("-ct 7 -lp c.log", &file(STACK))).unwrap();

    assert_eq!(scheduler.client_timeout, Duration::from_secs(7));
    assert_eq!(scheduler.logging.paths, [std::path::Path::new("c.log")]);
    assert_eq!((scheduler.worker_timeout, scheduler.protected), (Duration::from_secs(1000), true));
    assert_eq!(scheduler.object_retention, Duration::from_secs(60));
}

#[test]
fn the_last_of_a_repeated_flag_wins() {
    let top = TopConfig::from_arguments(words("tcp://127.0.0.1:7002 -t 1 --timeout 2")).unwrap();
    assert_eq!(top.timeout, Duration::from_secs(2));
}

#[test]
fn an_address_flag_wins_over_a_port_in_the_file() {
    let gui = GuiConfig::from_arguments(with_config("--gui-address localhost:9100", &file(STACK))).unwrap();
    assert_eq!(gui.web_address().to_string(), "localhost:9100");
}

#[test]
fn an_id_picks_among_a_file_s_managers() {
    let manager = ManagerConfig::from_arguments(with_config("baremetal_native -wmi far -n 5", &file(STACK))).unwrap();

    assert_eq!(manager.max_task_concurrency, Concurrency::Exactly(5));
    assert_eq!(Vec::from_iter(manager.resources.iter().map(|resource| resource.amount)), [2, 1 << 30]);
}

#[test]
fn sections_find_each_other() {
    let stack = Stack::from_text("stack.toml", STACK).unwrap();

    assert_eq!(stack.scheduler.unwrap().object_storage_address, Some(local(7100)));
    assert_eq!(stack.worker_managers[1].scheduler_address, local(7000));
    assert_eq!([stack.gui.unwrap().monitor_address, stack.top.unwrap().monitor_address], [local(7002), local(7002)]);
}

#[test]
fn a_section_s_command_line_gives_the_same_configuration() {
    let stack = Stack::from_text("stack.toml", STACK).unwrap();
    let lines = |component| stack.command_lines.of(component);

    let managers = lines(ManagerConfig::COMPONENT).map(|line| ManagerConfig::from_arguments(line).unwrap());
    assert_eq!(Vec::from_iter(managers), stack.worker_managers);
    let scheduler = lines(SchedulerConfig::COMPONENT).map(|line| SchedulerConfig::from_arguments(line).unwrap()).next();
    assert_eq!(scheduler, stack.scheduler);
    assert_eq!(lines(GuiConfig::COMPONENT).map(|line| GuiConfig::from_arguments(line).unwrap()).next(), stack.gui);
}

#[test]
fn port_zero_meets_no_other_port() {
    let text = "scheduler.bind_address = 'tcp://127.0.0.1:0'\nworker_manager = [{ type = 'baremetal_native' }]";
    let scheduler = Stack::from_text("stack.toml", text).unwrap().scheduler.unwrap();

    assert_eq!(scheduler.effective_monitor_address(), Some(local(0)));
}
