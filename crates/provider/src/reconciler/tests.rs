//! The reconciler in scenarios, and then under random failures.

use std::time::Duration;

use super::simulation::{Boot, COOLDOWN, STARTUP_TIMEOUT, World};

fn serving(workers: u32) -> World {
    let mut world = World::new(10, 0);
    world.want(workers);
    world.run(COOLDOWN + 10);
    world
}

#[test]
fn it_grows_from_zero_and_the_last_launch_fits_the_limit() {
    let mut world = serving(0);
    assert_eq!(world.sizes(), [0; 0]);

    world.want(1);
    world.run(10);
    assert_eq!(world.sizes(), [4]);

    world.want(100);
    world.run(10);
    assert_eq!(world.sizes(), [4, 4, 2]);
}

#[test]
fn it_shrinks_only_after_a_whole_cooldown_and_drains_first() {
    let mut world = serving(8);
    world.want(0);
    world.run(COOLDOWN - 1);
    world.want(8);
    world.want(3);
    world.run(COOLDOWN - 1);
    assert_eq!(world.sizes(), [4, 4]);

    world.run(5);

    assert_eq!(world.sizes(), [4]);
    assert!(world.machines.iter().all(|machine| machine.ended == machine.exited));
}

#[test]
fn a_busy_launch_is_never_given_up() {
    let mut world = serving(8);
    world.machines[1].busy = true;

    world.want(0);
    world.run(1000);

    assert!(world.machines[0].ended);
    assert!(!world.machines[1].draining && !world.machines[1].ended);
}

#[test]
fn a_restart_adopts_what_exists_even_before_the_service_lists_it() {
    let mut world = serving(8);
    world.list_lag = Duration::from_secs(80);

    world.restart_reconciler();
    world.run(200);
    assert_eq!(world.launch_calls(), 2);

    world.want(0);
    world.run(COOLDOWN + 5);
    assert_eq!(world.sizes(), [0; 0]);
}

#[test]
fn a_launch_whose_reply_was_lost_is_not_started_twice() {
    let mut world = World::new(10, 0);
    (world.loses_launch_replies, world.list_lag) = (true, Duration::from_secs(20));

    world.want(4);
    world.run(60);

    assert!(world.launch_calls() > 1);
    assert_eq!((world.machines.len(), world.reconciler.problem()), (1, ""));
}

#[test]
fn a_duplicate_is_ended_on_a_service_that_has_no_idempotency() {
    let mut world = World::new(10, 0);
    (world.loses_launch_replies, world.list_lag, world.is_idempotent) = (true, Duration::from_secs(20), false);

    world.want(4);
    world.run(60);

    assert!(world.machines.len() > 1);
    assert_eq!(world.sizes(), [4]);
}

#[test]
fn a_refusal_is_reported_and_retried_ever_more_slowly_until_it_clears() {
    let mut world = World::new(10, 0);
    world.refusal = Some("quota exceeded");
    world.want(4);
    world.run(100);
    assert_eq!((world.reconciler.problem(), world.launch_calls()), ("quota exceeded", 7));

    world.refusal = None;
    world.run(100);

    assert_eq!((world.reconciler.problem(), world.sizes()), ("", vec![4]));
}

#[test]
fn launches_that_never_join_are_ended_and_then_tried_one_at_a_time() {
    let mut world = World::new(10, 0);
    world.boot = Boot::Hangs;
    world.want(10);
    world.run(STARTUP_TIMEOUT + 20);
    assert!(world.reconciler.problem().contains("did not join within 100s"));
    assert_eq!(world.sizes().len(), 1);

    world.boot = Boot::Joins;
    world.run(STARTUP_TIMEOUT + 20);

    assert_eq!((world.reconciler.problem(), world.sizes().iter().sum()), ("", 10));
}

#[test]
fn a_launch_that_dies_at_once_is_reported_with_the_services_reason() {
    let mut world = World::new(10, 0);
    world.boot = Boot::Dies;

    world.want(1);
    world.run(10);

    assert!(world.reconciler.problem().ends_with("ended before it gave workers: no such image"));
}

#[test]
fn a_launch_that_is_never_listed_is_given_up_before_its_startup_timeout() {
    let mut world = World::new(10, 0);
    (world.boot, world.list_lag) = (Boot::Hangs, Duration::from_secs(1000));

    world.want(1);
    world.run(STARTUP_TIMEOUT - 20);

    assert!(world.machines[0].ended);
    assert!(world.reconciler.problem().contains("neither joined nor been listed"));
}

#[test]
fn a_queued_launch_has_no_deadline_and_is_cancelled_when_demand_goes() {
    let mut world = World::new(10, 0);
    world.boot = Boot::StaysQueued("too many jobs");
    world.want(4);
    world.run(STARTUP_TIMEOUT * 5);
    assert_eq!((world.launch_calls(), world.reconciler.problem()), (1, "too many jobs"));

    world.want(0);
    world.run(COOLDOWN + 5);

    assert_eq!((world.sizes(), world.reconciler.problem()), (vec![], ""));
}

#[test]
fn launches_that_are_taken_away_or_fall_silent_or_drain_by_themselves_are_replaced() {
    let mut world = serving(10);
    world.machines[0].ended = true;
    world.machines[1].exited = true;
    world.machines[2].draining = true;

    world.run(70);

    assert!(world.machines[..3].iter().all(|machine| machine.ended));
    assert_eq!(world.sizes().iter().sum::<u32>(), 10);
}

#[test]
fn nothing_changes_while_the_scheduler_is_away() {
    let mut world = serving(8);

    world.set_scheduler(false);
    world.run(1000);
    world.set_scheduler(true);
    world.run(100);

    assert_eq!((world.launch_calls(), world.sizes()), (2, vec![4, 4]));
}

#[test]
fn stopping_waits_for_tasks_until_its_patience_ends() {
    let mut world = serving(8);
    world.machines[0].busy = true;

    world.reconciler.stop(Duration::from_secs(20));
    world.run(19);
    assert_eq!((world.sizes(), world.reconciler.has_stopped()), (vec![4], false));

    world.run(2);
    assert_eq!(world.sizes(), [0; 0]);
    assert!((0..4).any(|_| {
        world.run(1);
        world.reconciler.has_stopped()
    }));
}

#[test]
fn stopping_spares_a_launch_whose_joining_is_yet_to_be_reported() {
    let mut world = World::new(10, 0);
    world.want(4);
    world.run(3);
    assert_eq!(world.connected().count(), 0);
    world.machines[0].busy = true;

    world.reconciler.stop(Duration::from_secs(20));
    world.run(10);

    assert!(world.machines[0].draining && !world.machines[0].ended);
}

fn disturb(world: &mut World) {
    let (workers, machine) = (world.random.u32(..30), world.random.usize(..world.machines.len().max(1)));
    match (world.random.u8(..12), world.machines.get_mut(machine)) {
        (0..3, _) => world.want(workers),
        (3, _) => world.restart_reconciler(),
        (4, _) => world.set_scheduler(!world.scheduler_is_up),
        (5, _) => world.boot = world.random.choice([Boot::Joins, Boot::Joins, Boot::Hangs, Boot::Dies]).unwrap(),
        (6, _) => world.refusal = (workers < 8).then_some("no"),
        (7, Some(machine)) => machine.ended = true,
        (8, Some(machine)) => machine.exited = true,
        (9, Some(machine)) => machine.draining = true,
        (_, Some(machine)) => machine.busy = !machine.busy,
        _ => {}
    }
}

#[test]
fn whatever_fails_it_keeps_the_limit_then_meets_demand_and_leaks_nothing() {
    for seed in 0..200 {
        let mut world = World::new(18, seed);
        let is_consistent = seed % 2 == 0;
        if !is_consistent {
            (world.list_lag, world.is_idempotent) = (Duration::from_secs(world.random.u64(1..20)), world.random.bool());
        }
        world.failure_percent = world.random.u8(..30);
        for _ in 0..60 {
            disturb(&mut world);
            for _ in 0..world.random.u8(..20) {
                world.run(1);
                assert!(!is_consistent || world.sizes().iter().sum::<u32>() <= 18, "seed {seed} passed the limit");
            }
        }

        (world.failure_percent, world.refusal, world.boot) = (0, None, Boot::Joins);
        world.machines.iter_mut().for_each(|machine| machine.busy = false);
        world.set_scheduler(true);
        world.want(9);
        world.run(600);
        let (serving, paid_for): (u32, u32) =
            (world.connected().map(|machine| machine.workers).sum(), world.sizes().iter().sum());
        assert!((9..13).contains(&serving) && serving == paid_for, "seed {seed}: {serving} of {paid_for} serve");

        world.want(0);
        world.run(COOLDOWN + 10);
        assert_eq!(world.sizes(), [0; 0], "seed {seed} leaked");
    }
}
