//! Command lines and files in the forms that OpenGRIS Scaler documents.

use std::time::Duration;

use scaler_config::*;
use scaler_protocol::{Capability, ScalingPolicy, WaterfallRule};

use crate::{file, local, with_config, words};

fn scheduler(line: &str) -> SchedulerConfig {
    SchedulerConfig::from_arguments(words(line)).unwrap()
}

fn manager(line: &str) -> ManagerConfig {
    ManagerConfig::from_arguments(words(line)).unwrap()
}

fn mode(manager: &ManagerConfig) -> Mode {
    let ManagerKind::Native(native) = &manager.kind else { panic!("{manager:?} is not native") };
    native.mode
}

fn capability(name: &str, amount: i64) -> Capability {
    Capability { name: name.into(), amount }
}

#[test]
fn an_address_alone_gives_the_established_defaults() {
    let scheduler = scheduler("tcp://127.0.0.1:7000");
    assert_eq!(scheduler.object_storage_address, None);
    assert_eq!(scheduler.effective_monitor_address(), Some(local(7002)));
    assert_eq!((scheduler.protected, scheduler.max_number_of_tasks_waiting), (false, None));
    assert_eq!([scheduler.client_timeout, scheduler.worker_timeout], [Duration::from_secs(60); 2]);
    assert_eq!((scheduler.scaling, scheduler.logging), (ScalingPolicy::Vanilla, Logging::default()));

    let manager = manager("baremetal_native tcp://127.0.0.1:7000");
    assert_eq!((mode(&manager), manager.max_task_concurrency), (Mode::Dynamic, Concurrency::Default));
    assert_eq!((manager.task_timeout, manager.death_timeout), (None, Duration::from_secs(300)));
    assert_eq!((manager.per_worker_task_queue_size, manager.trim_memory_threshold_bytes), (1000, 1 << 30));
}

#[test]
fn the_scheduler_s_short_flags_mean_what_its_long_ones_do() {
    let short = scheduler(
        "tcp://127.0.0.1:7000 -osa tcp://127.0.0.1:7100 -aosa tcp://127.0.0.1:7101 -ma tcp://127.0.0.1:7102 -p -mt 9 \
         -ct 1 -wt 2 -ot 3 -ls -1 -lbt 4 -sri 5 -orl=6 -et simple -pc scaling=no -ap capability -el uvloop -it 2 \
         -ll DEBUG -lp a.log b.log",
    );
    let long = scheduler(
        "--object-storage-address tcp://127.0.0.1:7100 --advertised-object-storage-address tcp://127.0.0.1:7101 \
         --monitor-address tcp://127.0.0.1:7102 --max-number-of-tasks-waiting 9 --client-timeout-seconds 1 \
         --worker-timeout-seconds 2 --object-retention-seconds 3 --load-balance-seconds -1 \
         --load-balance-trigger-times 4 --status-report-interval-seconds 5 --object-report-limit 6 \
         --policy-engine-type simple --policy-content scaling=no --allocate-policy even --event-loop builtin \
         --io-threads 2 --logging-level DEBUG --logging-paths a.log b.log --protected tcp://127.0.0.1:7000",
    );

    assert_eq!(short, long);
    assert_eq!((short.load_balance, short.object_report_limit, short.logging.paths.len()), (None, 6, 2));
}

#[test]
fn a_manager_s_short_flags_mean_what_its_long_ones_do() {
    let short = manager(
        "baremetal_native -wmi rack|1 -wsa tcp://127.0.0.1:7100 -osa tcp://127.0.0.1:7101 -mtc -1 -sdc 0 \
         -pwc ssd,cpu=3 -wtqs 7 -his 1 -tts 2 -dts 3 -gc 4 -tm 5 -hps -el uvloop -it 2 tcp://127.0.0.1:7000",
    );
    let long = manager(
        "baremetal_native tcp://127.0.0.1:7000 --worker-manager-id rack|1 \
         --worker-scheduler-address tcp://127.0.0.1:7100 --object-storage-address tcp://127.0.0.1:7101 \
         --max-task-concurrency -1 --scale-down-cooldown-seconds 0 --per-worker-capabilities ssd,cpu=3 \
         --per-worker-task-queue-size 7 --heartbeat-interval-seconds 1 --task-timeout-seconds 2 \
         --death-timeout-seconds 3 --garbage-collect-interval-seconds 4 --trim-memory-threshold-bytes 5 \
         --hard-processor-suspend",
    );

    assert_eq!(short, long);
    assert_eq!(short.max_task_concurrency, Concurrency::Unlimited);
    assert_eq!(short.per_worker_capabilities, [capability("ssd", -1), capability("cpu", 3)]);
}

#[test]
fn the_number_of_workers_has_four_flags_and_any_unique_prefix() {
    for flag in ["--max-task-concurrency", "-mtc", "--num-of-workers", "-n", "--max-task-c"] {
        let manager = manager(&format!("baremetal_native --mode fixed {flag} 3 tcp://127.0.0.1:7000"));
        assert_eq!((mode(&manager), manager.max_task_concurrency), (Mode::Fixed, Concurrency::Exactly(3)));
    }
}

#[test]
fn a_preload_is_a_module_or_a_call() {
    for spec in ["models.warm", "models.warm:load", r#"models.warm:load(2, name="a:b")"#] {
        let manager = manager(&format!("baremetal_native tcp://127.0.0.1:7000 --preload '{spec}'"));
        assert_eq!(manager.preload.as_deref(), Some(spec));
    }
}

#[test]
fn every_policy_has_its_content() {
    let policy = |flags: &str| scheduler(&format!("tcp://127.0.0.1:7000 {flags}")).scaling;
    let rule = |priority, manager: &str, max_workers| WaterfallRule { priority, manager: manager.into(), max_workers };

    assert_eq!(policy("-pc 'allocate=even_load; scaling=no'"), ScalingPolicy::No);
    assert_eq!(policy("-pc 'allocate=capability; scaling=capability'"), ScalingPolicy::Vanilla);
    assert_eq!(policy("-pc 'Scaling = Fixed-Elastic;'"), ScalingPolicy::FixedElastic);
    assert_eq!(
        policy("-et waterfall_v1 -pc '# cheapest first\r\n1, rack|1, 8 # ours\r\n\r\n2,burst'"),
        ScalingPolicy::Waterfall(vec![rule(1, "rack|1", Some(8)), rule(2, "burst", None)])
    );
}

#[test]
fn storage_and_the_monitors_take_an_address_and_their_options() {
    let storage = StorageConfig::from_arguments(words("tcp://127.0.0.1:7001 --identity shelf")).unwrap();
    assert_eq!((storage.bind_address, storage.identity), (local(7001), Some("shelf".into())));

    let top = TopConfig::from_arguments(words("tcp://127.0.0.1:7002 -t 9")).unwrap();
    assert_eq!((top.monitor_address, top.timeout), (local(7002), Duration::from_secs(9)));

    let gui = GuiConfig::from_arguments(words("tcp://127.0.0.1:7002 --web-port 9000 -bi 2 -tl 3 -sri 4")).unwrap();
    assert_eq!((gui.web_address().to_string(), gui.task_log_max_size), ("127.0.0.1:9000".into(), 3));
}

#[test]
fn one_file_serves_every_command() {
    let file = file(
        r#"
        [gui]
        gui_address = "0.0.0.0:9000"

        [object_storage_server]
        bind_address = "tcp://127.0.0.1:7100"

        [[worker_manager]]
        type = "baremetal_native"
        worker_manager_id = "rack|1"
        scheduler_address = "tcp://127.0.0.1:7000"
        mode = "fixed"
        max_task_concurrency = 3
        per_worker_capabilities = "ssd,cpu=3"
        task_timeout_seconds = 90
        logging_level = "WARNING"
        logging_paths = ["/dev/stdout", "logs/rack.log"]

        [scheduler]
        bind_address = "tcp://127.0.0.1:7000"
        object_storage_address = "tcp://127.0.0.1:7100"
        monitor_address = "tcp://127.0.0.1:7200"
        policy_engine_type = "simple"
        policy_content = "allocate=capability; scaling=no"
        "#,
    );
    let stack = Stack::from_file(&file).unwrap();

    assert_eq!(
        StorageConfig::from_arguments(with_config("tcp://127.0.0.1:7100", &file)).ok(),
        stack.object_storage_server
    );
    assert_eq!(SchedulerConfig::from_arguments(with_config("tcp://127.0.0.1:7000", &file)).ok(), stack.scheduler);
    assert_eq!(GuiConfig::from_arguments(with_config("tcp://127.0.0.1:7200", &file)).ok(), stack.gui);
    assert_eq!(stack.worker_managers, [ManagerConfig::from_arguments(with_config("baremetal_native", &file)).unwrap()]);
    assert_eq!(stack.scheduler.unwrap().scaling, ScalingPolicy::No);
    assert_eq!(stack.worker_managers[0].task_timeout, Some(Duration::from_secs(90)));
}

#[test]
fn a_file_may_hold_a_manager_alone_and_call_its_scheduler_bind_address() {
    let text = "[[worker_manager]]\ntype = 'baremetal_native'\nbind_address = 'tcp://127.0.0.1:7000'";
    let stack = Stack::from_text("stack.toml", text).unwrap();

    assert_eq!((stack.scheduler, &stack.worker_managers[0].scheduler_address), (None, &local(7000)));
}
