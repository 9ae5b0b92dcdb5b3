//! Each mistake gets its place, its cause and a hint.

use insta::assert_snapshot;
use scaler_config::{ManagerConfig, SchedulerConfig, Stack};

use crate::{file, with_config, words};

const SCHEDULER: &str = "[scheduler]\nbind_address = 'tcp://127.0.0.1:7000'\n";
const MANAGER: &str = "[[worker_manager]]\ntype = 'baremetal_native'\nscheduler_address = 'tcp://127.0.0.1:7000'\n";

/// Each case and its error, where the case follows `start` in a file.
fn errors(start: &str, cases: &[&str]) -> String {
    let error = |case| Stack::from_text("stack.toml", &format!("{start}{case}")).expect_err(case);
    cases.iter().map(|case| format!("> {}\n{}\n\n", case.replace('\n', "\n> "), error(case))).collect()
}

#[test]
fn files_that_are_not_toml_or_lack_sections() {
    assert_snapshot!(errors(
        "",
        &[
            "# nothing",
            "bind_address = 'tcp://127.0.0.1:7000'",
            "[schedular]",
            "[cluster]",
            "[scheduler]",
            "[scheduler]\nbind_address = tcp://127.0.0.1:7000",
            "[scheduler]\nbind_address = “tcp://127.0.0.1:7000”",
            "[scheduler]\nprotected = True",
            "[scheduler]\ntls_cert = \"C:\\certs\\a.pem\"",
            "[worker_manager]\n[worker_manager]",
            "[scheduler]\n[Scheduler]",
            "[[worker_manager]]\nmode = 'fixed'",
            "[[worker_manager]]\ntype = 'native'",
        ]
    ));
}

#[test]
fn keys_and_values_of_a_manager() {
    assert_snapshot!(errors(
        MANAGER,
        &[
            "max_task_concurency = 4",
            "colour = 'red'",
            "protected = true",
            "max_task_concurrency = 4\nnum-of-workers = 5",
            "max_task_concurrency = 'four'",
            "max_task_concurrency = [4]",
            "max_task_concurrency = 2.5",
            "max_task_concurrency = -2",
            "mode = 'static'",
            "mode = 1",
            "hard_processor_suspend = 1",
            "logging_paths = [1]",
            "task_timeout_seconds = '5m'",
            "heartbeat_interval_seconds = 0",
            "memory_limit = 'lots'",
            "per_worker_capabilities = 'gpu=many'",
            "resources = 'gpu'",
            "preload = 'warm up.py'",
            "worker_manager_id = \"a\\u001b[2J\"",
            "object_storage_address = '127.0.0.1:7001'",
            "tls_ca = 'absent.pem'",
        ]
    ));
}

#[test]
fn policies() {
    assert_snapshot!(errors(
        SCHEDULER,
        &[
            "policy_content = 'scaling=eager'",
            "policy_content = 'scaling=no; scaling=vanilla'",
            "policy_content = '1, near, 2'",
            "policy_engine_type = 'waterfall_v1'",
            "policy_engine_type = 'waterfall_v1'\npolicy_content = 'first, near, 2'",
            "policy_engine_type = 'waterfall_v1'\npolicy_content = \"1, near, 2\\n2, near, 4\"",
        ]
    ));
}

#[test]
fn settings_that_contradict_each_other() {
    let manager = |rest: &str| format!("[[worker_manager]]\ntype = 'baremetal_native'\n{rest}");
    let twin = manager("worker_manager_id = 'near'");
    assert_snapshot!(errors(
        SCHEDULER,
        &[
            "monitor_address = 'tcp://0.0.0.0:7000'",
            "monitor_address = 'tls://127.0.0.1:7100'",
            "object_storage_address = 'tcp://127.0.0.1:7002'",
            "object_storage_address = 'tcp://127.0.0.1:7100'\nspill_limit = '1G'",
            "[object_storage_server]\nbind_address = 'tcp://127.0.0.1:7002'",
            "[gui]\nweb_port = 7001",
            &manager("scheduler_address = 'tcp://127.0.0.1:7002'"),
            &manager("scheduler_address = 'tls://127.0.0.1:7000'"),
            &manager("mode = 'fixed'\nmax_task_concurrency = -1"),
            &manager("resources = 'gpu=1'\nper_worker_capabilities = 'gpu'"),
            &format!("{twin}\n{twin}"),
        ]
    ));
}

#[test]
fn command_lines() {
    let scheduler = [
        "",
        "localhost:7000",
        "tcp://127.0.0.1:65535",
        "tls://127.0.0.1:7000",
        "tcp://127.0.0.1:7000 extra",
        "tcp://127.0.0.1:7000 --protceted",
        "tcp://127.0.0.1:7000 -oas tcp://127.0.0.1:7100",
        "tcp://127.0.0.1:7000 -ct",
        "tcp://127.0.0.1:7000 -ll LOUD",
        "-lp a.log tcp://127.0.0.1:7000",
        "--config absent.toml",
    ]
    .map(|line| (format!("scaler_scheduler {line}"), SchedulerConfig::from_arguments(words(line)).unwrap_err()));
    let manager = ["", "tcp://127.0.0.1:7000", "baremetal_native", "baremetal_native tcp://127.0.0.1:7000 -n x"]
        .map(|line| (format!("scaler_worker_manager {line}"), ManagerConfig::from_arguments(words(line)).unwrap_err()));

    let errors = scheduler.iter().chain(&manager).map(|(line, error)| format!("$ {}\n{error}\n\n", line.trim_end()));
    assert_snapshot!(String::from_iter(errors));
}

#[test]
fn one_of_several_managers_is_never_guessed() {
    let file = file(format!("{MANAGER}worker_manager_id = 'near'\n{MANAGER}worker_manager_id = 'far'"));
    let error = ManagerConfig::from_arguments(with_config("baremetal_native", &file)).unwrap_err().to_string();

    assert_snapshot!(error.replace(file.path().to_str().unwrap(), "stack.toml"), @r"
    stack.toml: there are 2 `baremetal_native` managers
      hint: pick one with `--worker-manager-id`: `near` or `far`
    ");
}
