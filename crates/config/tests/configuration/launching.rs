//! The types of manager that launch others.

use scaler_config::{LaunchConfig, ManagerConfig, ManagerKind, Stack};

fn manager(line: &str) -> Result<ManagerConfig, scaler_config::Error> {
    ManagerConfig::from_arguments(line.split(' ').chain(["tcp://head:1"]))
}

fn launching(manager: &ManagerConfig) -> &LaunchConfig {
    let ManagerKind::Launching(launching) = &manager.kind else { panic!("{manager:?} launches nothing") };
    launching
}

#[test]
fn only_the_options_that_describe_workers_are_handed_on() {
    let manager = manager("slurm -pwc gpu -mtc 9 -wmi grid -lp /tmp/log --partition main -dts 5").unwrap();

    assert_eq!(launching(&manager).worker_arguments, ["--per-worker-capabilities=gpu", "--death-timeout-seconds=5"]);
}

#[test]
fn the_limit_is_the_least_that_was_given_and_by_default_allows_a_whole_launch() {
    let limit = |line| manager(line).unwrap().worker_limit();

    assert_eq!(limit("aws_hpc -q q -d d --workers-per-job 2"), Some(200));
    assert_eq!(limit("aws_hpc -q q -d d -mcj 5 -mtc 7"), Some(5));
    assert_eq!(limit("slurm --workers-per-job 5000"), Some(5000));
    assert_eq!(limit("slurm -mtc -1"), None);
    assert_eq!(limit("symphony -sn s --base-concurrency 4 -mtc 9"), Some(4));
}

#[test]
fn for_batch_the_short_n_is_the_name() {
    assert_eq!(manager("aws_hpc -q q -d d -n night").unwrap().name(), Some("night"));
}

#[test]
fn a_wheel_cannot_be_a_bare_name() {
    let error = manager("aws_raw_ecs --worker-wheel scaler-rs").unwrap_err();

    assert!(error.to_string().contains("neither a URL nor an absolute path"), "{error}");
}

#[test]
fn a_files_secrets_stay_off_the_command_line() {
    let text =
        "worker_manager = [{ type = 'aws_raw_ecs', scheduler_address = 'tcp://a:1', aws_secret_access_key = 'x' }]";
    let stack = Stack::from_text("stack.toml", text).unwrap();

    assert_eq!(stack.command_lines.of(ManagerConfig::COMPONENT).next().unwrap(), ["aws_raw_ecs", "tcp://a:1"]);
    assert_eq!(launching(&stack.worker_managers[0]).secrets, [("SCALER_AWS_SECRET_ACCESS_KEY", "x".into())]);
}

#[test]
fn two_of_one_type_need_ids_so_that_neither_adopts_the_others_launches() {
    let section = "[[worker_manager]]\ntype = 'slurm'\nscheduler_address = 'tcp://a:1'\n";

    let error = Stack::from_text("stack.toml", &section.repeat(2)).unwrap_err();

    assert!(error.to_string().contains("two managers have the id `slurm`"), "{error}");
}
