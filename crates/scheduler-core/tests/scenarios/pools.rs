//! Containers: when they start, and when they go.

use std::time::Duration;

use scaler_protocol::*;

use crate::cluster::{TestCluster, spec};

const POOL: &str = "app/f";
const MOMENT: Duration = Duration::from_millis(300);

fn blueprint() -> Blueprint {
    let sizing = Sizing { scaledown_ms: 60_000, ..Sizing::default() };
    Blueprint { stem: POOL.into(), room: 1000, sizing, has_plain_pool: true, target_inputs: 1, ..Blueprint::default() }
}

fn warm() -> Blueprint {
    Blueprint { sizing: Sizing { min_containers: 1, ..blueprint().sizing }, ..blueprint() }
}

fn call() -> Spec {
    Spec { pool: POOL.into(), ..spec() }
}

impl TestCluster {
    fn with_app(slots: u32, blueprint: Blueprint) -> (Self, PeerId) {
        let (mut cluster, host) = Self::with_workers(slots, 0);
        cluster.deploy(blueprint);
        (cluster, host)
    }

    fn deploy(&mut self, blueprint: Blueprint) {
        self.scheduler.set_app("app", vec![blueprint]);
        self.wait(MOMENT);
    }

    fn join(&mut self, container: TaskId) -> PeerId {
        self.add_manager(Join { pool: POOL.into(), container, ..Join::default() }, 1, 0)
    }

    /// The latest to have started there.
    fn container_on(&self, host: PeerId) -> TaskId {
        *self.tasks_of(host).last().expect("a container has started")
    }

    fn has_retired(&self, container: PeerId) -> bool {
        self.was_sent(container, Retire { name: String::new() })
    }
}

#[test]
fn a_container_runs_its_pools_calls_and_no_other_task() {
    let (mut cluster, host) = TestCluster::with_app(1, blueprint());
    let [call] = cluster.submit(&call());
    let resident = cluster.container_on(host);
    let container = cluster.join(resident);
    assert_eq!(cluster.tasks_of(container), [call]);
    cluster.finish(call);

    let [first, _second] = cluster.submit(&spec());

    assert_eq!((cluster.tasks_of(host), cluster.tasks_of(container)), (vec![resident, first], vec![]));
}

#[test]
fn a_flood_of_calls_starts_as_many_containers_as_there_is_room_for() {
    for (room, containers) in [(1000, 2), (250, 8)] {
        let (mut cluster, host) = TestCluster::with_app(2, Blueprint { room, ..blueprint() });
        cluster.submit::<20>(&call());
        assert_eq!(cluster.tasks_of(host).len(), containers);
    }
}

#[test]
fn an_idle_container_stays_for_its_window() {
    let (mut cluster, host) = TestCluster::with_app(1, blueprint());
    let [call] = cluster.submit(&call());
    let container = cluster.join(cluster.container_on(host));
    cluster.finish(call);

    cluster.wait(Duration::from_secs(59));
    assert!(!cluster.has_retired(container));
    cluster.wait(Duration::from_secs(2));
    assert!(cluster.has_retired(container));
}

#[test]
fn a_warm_container_that_dies_is_replaced_and_one_that_cannot_start_is_not() {
    let (mut cluster, host) = TestCluster::with_app(1, warm());
    let first = cluster.container_on(host);
    let container = cluster.join(first);
    cluster.lose(container);
    cluster.end(first, Ending::Crashed, Value::default());
    cluster.wait(MOMENT);

    cluster.end(cluster.container_on(host), Ending::Raised, Value::default());
    cluster.wait(Duration::from_secs(3600));

    assert_eq!(cluster.tasks_of(host), []);
}

#[test]
fn a_container_that_falls_silent_is_killed() {
    let (mut cluster, host) = TestCluster::with_app(1, warm());
    let (_, resident) = cluster.run_of(cluster.container_on(host));
    let container = cluster.join(resident.id);

    cluster.lose(container);
    cluster.wait(MOMENT);
    cluster.wait(Duration::from_secs(60));

    assert!(cluster.was_sent(host, Cancel { ids: vec![resident.run.0] }));
    assert_ne!(cluster.container_on(host), resident.id);
}

#[test]
fn a_daemon_that_keeps_ending_waits_longer_each_time() {
    let (mut cluster, host) = TestCluster::with_app(1, Blueprint { perpetual: true, ..warm() });
    let pauses = [(); 4].map(|()| {
        let resident = cluster.container_on(host);
        let container = cluster.join(resident);
        cluster.tell(container, Capacity { draining: true, ..Capacity::default() });
        cluster.finish(resident);
        let mut quarters = 0;
        while cluster.tasks_of(host).is_empty() {
            cluster.wait(Duration::from_millis(250));
            quarters += 1;
        }
        quarters
    });
    assert_eq!(pauses, [1, 2, 4, 8]);
}

#[test]
fn an_old_version_serves_requests_until_the_new_does() {
    let web = Blueprint { overlaps: true, ..warm() };
    let (mut cluster, host) = TestCluster::with_app(1, web.clone());
    let old = cluster.join(cluster.container_on(host));

    cluster.deploy(Blueprint { version: 1, ..web });
    assert!(!cluster.has_retired(old));
    cluster.join(cluster.container_on(host));

    assert!(cluster.has_retired(old));
}

#[test]
fn a_pool_with_a_limit_of_one_never_has_two_across_a_redeploy() {
    let lone = Blueprint { sizing: Sizing { max_containers: Some(1), ..warm().sizing }, ..warm() };
    let (mut cluster, host) = TestCluster::with_app(2, lone.clone());
    let old = cluster.container_on(host);
    cluster.join(old);

    cluster.deploy(Blueprint { version: 1, ..lone });
    assert_eq!(cluster.tasks_of(host), [old]);
    cluster.finish(old);

    assert_eq!(cluster.tasks_of(host).len(), 1);
}

#[test]
fn a_container_has_a_dynamic_manager_grow_from_nothing() {
    let mut cluster = TestCluster::new(Default::default());
    let manager = cluster.add_manager(Join { dynamic: true, max_workers: 4, ..Join::default() }, 0, 0);
    cluster.deploy(blueprint());

    cluster.submit::<3>(&call());

    assert_eq!(cluster.desired(manager), 3);
}
