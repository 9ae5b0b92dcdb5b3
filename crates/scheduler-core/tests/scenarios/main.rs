mod cluster;
mod pools;

use std::time::Duration;

use cluster::{CLIENT, TestCluster, needing, spec};
use scaler_protocol::*;
use scaler_scheduler_core::{Command, Settings};

fn dynamic(name: &str, max_workers: u32) -> Join {
    Join { name: name.into(), dynamic: true, max_workers, ..Join::default() }
}

#[test]
fn a_lost_manager_is_charged_only_for_the_task_that_it_was_running() {
    let (mut cluster, lost) = TestCluster::with_workers(1, 1);
    let [running, prefetched] = cluster.submit(&spec());
    cluster.start(running, Stance::Working);

    cluster.lose(lost);
    cluster.add_manager(Join::default(), 2, 0);
    cluster.finish(running);
    cluster.finish(prefetched);

    assert_eq!(cluster.ending(running), Some((Ending::Returned, 2)));
    assert_eq!(cluster.ending(prefetched), Some((Ending::Returned, 1)));
}

#[test]
fn idle_slots_fill_before_any_queue() {
    let (mut cluster, first) = TestCluster::with_workers(2, 100);
    let second = cluster.add_manager(Join::default(), 2, 100);
    cluster.submit::<4>(&spec());
    assert_eq!((cluster.tasks_of(first).len(), cluster.tasks_of(second).len()), (2, 2));
}

#[test]
fn prefetched_work_is_recalled_for_an_idle_manager() {
    let (mut cluster, busy) = TestCluster::with_workers(1, 10);
    let [.., last] = cluster.submit::<5>(&spec());
    let idle = cluster.add_manager(Join::default(), 1, 0);
    cluster.wait(Duration::from_secs(1));
    assert!(cluster.was_sent(busy, Recall { count: 2 }));

    cluster.tell(busy, Returned { ids: vec![cluster.run_of(last).1.run] });
    assert_eq!(cluster.tasks_of(idle), [last]);
}

#[test]
fn clients_take_turns() {
    let (mut cluster, manager) = TestCluster::with_workers(1, 0);
    let [first, ..] = cluster.submit::<10>(&spec());
    cluster.connect(PeerId(2000));
    let [other] = cluster.submit(&Spec { client: ClientId(2000), tenant: ClientId(2000), ..spec() });

    cluster.finish(first);
    if cluster.tasks_of(manager) != [other] {
        cluster.finish(cluster.tasks_of(manager)[0]);
    }
    assert_eq!(cluster.tasks_of(manager), [other]);
}

#[test]
fn a_branch_is_finished_before_another_begins() {
    let (mut cluster, manager) = TestCluster::with_workers(1, 0);
    let [left, right, _other] = cluster.submit(&spec());
    let joined = cluster.submit_reading(spec(), &[left, right]);
    cluster.finish(left);
    cluster.finish(right);
    assert_eq!(cluster.tasks_of(manager), [joined]);
}

#[test]
fn a_task_goes_where_its_large_input_was_made_and_frees_it_after() {
    let (mut cluster, _) = TestCluster::with_workers(1, 0);
    let maker = cluster.add_manager(Join::default(), 1, 0);
    let [small, large] = cluster.submit(&spec());
    let reader = cluster.submit_reading(spec(), &[small, large]);
    let object = Object { id: ObjectId::fresh(), size: 1 << 30 };
    cluster.tell(CLIENT, Release { ids: vec![large] });
    cluster.finish(small);
    cluster.end(large, Ending::Returned, Value::Stored(object));
    let freed = Command::ToStorage(Free { ids: vec![object.id] }.into());

    assert_eq!((cluster.tasks_of(maker), cluster.commands.contains(&freed)), (vec![reader], false));
    cluster.finish(reader);
    assert!(cluster.commands.contains(&freed));
}

#[test]
fn a_failure_reaches_each_dependent_once() {
    let (mut cluster, _) = TestCluster::with_workers(1, 0);
    let [source] = cluster.submit(&spec());
    let sides = [(); 2].map(|()| cluster.submit_reading(spec(), &[source]));
    let bottom = cluster.submit_reading(spec(), &sides);
    cluster.end(source, Ending::Raised, Value::default());
    assert_eq!([sides[0], sides[1], bottom].map(|id| cluster.ending(id)), [Some((Ending::Raised, 0)); 3]);
}

#[test]
fn a_waiting_parent_lends_its_slot_only_to_a_deeper_task() {
    let (mut cluster, manager) = TestCluster::with_workers(1, 0);
    let [parent, _sibling] = cluster.submit(&spec());
    cluster.start(parent, Stance::Waiting);
    let [child] = cluster.submit(&Spec { depth: 1, ..spec() });
    assert_eq!(cluster.tasks_of(manager), [parent, child]);
}

#[test]
fn amounts_build_up_for_a_large_request() {
    let mut cluster = TestCluster::new(Settings::default());
    let manager = cluster.add_manager(Join { resources: needing("gpu", 2).capabilities, ..Join::default() }, 4, 0);
    let [first, second] = cluster.submit(&needing("gpu", 1));
    let [large] = cluster.submit(&needing("gpu", 2));
    cluster.submit::<3>(&needing("gpu", 1));
    cluster.finish(first);
    cluster.finish(second);
    assert_eq!(cluster.tasks_of(manager), [large]);
}

#[test]
fn a_run_that_was_cancelled_on_an_earlier_connection_is_tried_again() {
    let (mut cluster, _) = TestCluster::with_workers(1, 0);
    let [task] = cluster.submit(&spec());
    cluster.end(task, Ending::Cancelled, Value::default());
    cluster.finish(task);
    assert_eq!(cluster.ending(task), Some((Ending::Returned, 1)));
}

#[test]
fn each_policy_sizes_its_managers() {
    let rule = |priority, name: &str, max_workers| WaterfallRule { priority, manager: name.into(), max_workers };
    let waterfall = ScalingPolicy::Waterfall(vec![rule(2, "a", None), rule(1, "b", Some(3))]);
    let policies = [
        (ScalingPolicy::No, [0, 0]),
        (ScalingPolicy::Vanilla, [2, 2]),
        (ScalingPolicy::FixedElastic, [4, 0]),
        (waterfall, [1, 3]),
    ];
    for (scaling, expected) in policies {
        let mut cluster = TestCluster::new(Settings { scaling: scaling.clone(), ..Settings::default() });
        let managers = ["a", "b"].map(|name| cluster.add_manager(dynamic(name, 4), 0, 0));
        let tasks = cluster.submit::<4>(&spec());
        assert_eq!(managers.map(|manager| cluster.desired(manager)), expected, "{scaling:?}");

        cluster.tell(CLIENT, Cancel { ids: tasks.map(u64::from).into() });
        let kept = if scaling == ScalingPolicy::FixedElastic { 4 } else { 0 };
        assert_eq!(managers.map(|manager| cluster.desired(manager)), [kept, 0], "{scaling:?}");
    }
}

#[test]
fn only_a_manager_that_can_run_the_tasks_grows_and_slow_starts_change_nothing() {
    let mut cluster = TestCluster::new(Settings::default());
    let plain = cluster.add_manager(dynamic("plain", 9), 0, 0);
    let special =
        cluster.add_manager(Join { capabilities: needing("gpu", -1).capabilities, ..dynamic("special", 9) }, 0, 0);
    cluster.submit::<3>(&needing("gpu", -1));
    for slots in 0..=3 {
        cluster.tell(special, Capacity { slots, ..Capacity::default() });
        assert_eq!((cluster.desired(plain), cluster.desired(special)), (0, 3));
    }
}

#[test]
fn demand_flows_past_a_manager_that_cannot_start_workers() {
    let mut cluster = TestCluster::new(Settings { scaling: ScalingPolicy::FixedElastic, ..Settings::default() });
    let [failing, sound] = ["a", "b"].map(|name| cluster.add_manager(dynamic(name, 4), 0, 0));
    cluster.tell(failing, ManagerReport { problem: "no quota".into(), ..ManagerReport::default() });
    cluster.submit::<4>(&spec());
    assert_eq!((cluster.desired(failing), cluster.desired(sound)), (1, 4));
}

#[test]
fn a_launched_managers_tasks_count_for_its_launcher() {
    let mut cluster = TestCluster::new(Settings::default());
    let launcher = cluster.add_manager(dynamic("grid", 9), 0, 0);
    cluster.submit::<3>(&spec());
    let job = cluster.add_manager(Join { name: "job".into(), launched_by: "grid".into(), ..Join::default() }, 2, 0);
    assert_eq!((cluster.tasks_of(job).len(), cluster.desired(launcher)), (2, 3));

    cluster.tell(launcher, Retire { name: "job".into() });
    assert!(cluster.was_sent(job, Retire { name: "job".into() }));
}

#[test]
fn a_parked_task_lends_its_slot_to_any_other() {
    let (mut cluster, manager) = TestCluster::with_workers(1, 0);
    let [consumer, producer] = cluster.submit(&spec());

    cluster.start(consumer, Stance::Parked);

    assert_eq!(cluster.tasks_of(manager), [consumer, producer]);
}

#[test]
fn each_retry_waits_longer_up_to_a_limit() {
    let (mut cluster, manager) = TestCluster::with_workers(1, 0);
    let [task] = cluster.submit(&Spec {
        retries: 3,
        retry_delay_ms: 1000,
        retry_backoff: 3.0,
        retry_delay_max_ms: 5000,
        ..spec()
    });

    for delay_ms in [1000, 3000, 5000] {
        cluster.end(task, Ending::Raised, Value::default());
        cluster.wait(Duration::from_millis(delay_ms - 20));
        assert_eq!(cluster.tasks_of(manager), []);
        cluster.wait(Duration::from_millis(20));
        assert_eq!(cluster.tasks_of(manager), [task]);
    }
}

#[test]
fn a_run_that_read_another_tasks_result_is_never_adopted() {
    let mut cluster = TestCluster::new(Default::default());
    let [source] = cluster.submit(&spec());
    let reader = cluster.submit_reading(spec(), &[source]);
    let first = cluster.add_manager(Join::default(), 1, 0);
    cluster.tell(first, Capacity::default());
    cluster.finish(source);
    let earlier = Task { run: RunId(77), derived: true, ..Task::new(reader, spec().into(), Value::default()) };

    let returning = cluster.add_manager(Join { held: vec![earlier], ..Join::default() }, 1, 0);

    assert!(cluster.was_sent(returning, Cancel { ids: vec![77] }));
}

#[test]
fn the_stored_result_of_a_cancelled_run_is_freed() {
    let (mut cluster, _) = TestCluster::with_workers(1, 0);
    let ([task], object) = (cluster.submit(&spec()), Object { id: ObjectId::fresh(), size: 1 << 20 });
    cluster.tell(CLIENT, Cancel { ids: vec![task.0] });

    cluster.end(task, Ending::Returned, Value::Stored(object));

    assert!(
        cluster.commands.contains(&scaler_scheduler_core::Command::ToStorage(Free { ids: vec![object.id] }.into()))
    );
}
