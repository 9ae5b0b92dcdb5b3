//! One line that says whether the cluster is working, and when it will finish.

use scaler_protocol::printable;
use serde::Serialize;

use crate::{Observation, grouped, rate, short_duration};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub enum Activity {
    /// There is nothing to do.
    Idle,
    Working,
    /// There are tasks, and none is running.
    Waiting,
}

/// The activity, and the facts that matter most about it. The text is safe for a terminal.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Verdict {
    pub activity: Activity,
    pub detail: String,
}

impl Verdict {
    pub fn of(observation: &Observation) -> Self {
        let (status, pending) = (observation.status(), observation.pending());
        let just_finished_some = observation.samples().back().is_some_and(|sample| sample.per_second > 0.0);
        // With no task running, all that pools have is requests.
        let serving = status.pools.iter().filter(|pool| pool.running > 0);
        let requests: u64 = serving.clone().map(|pool| pool.running).sum();
        let traffic = format!("{} web request{}", grouped(requests), if requests == 1 { "" } else { "s" });
        let (activity, detail) = if status.tasks.running > 0 || just_finished_some {
            let facts = [
                observation.per_second().map(|per_second| format!("{} tasks/s", rate(per_second))),
                Some(format!("{} to go", grouped(pending))),
                observation.seconds_left().map(|seconds| format!("about {} left", short_duration(seconds.ceil()))),
            ];
            (Activity::Working, Vec::from_iter(facts.into_iter().flatten()).join(" · "))
        } else if pending > 0 {
            // Tasks that lack inputs are only ever a consequence of those that are queued.
            let is_cause = |count: u64| count != status.tasks.waiting;
            let main = status.waits.iter().max_by_key(|wait| (is_cause(wait.count), wait.count));
            let reason = main.map_or_else(|| "none has started".into(), |wait| printable(&wait.name));
            (Activity::Waiting, format!("{} to go · {reason}", grouped(pending)))
        } else if requests > 0 && serving.clone().any(|pool| pool.containers + pool.outdated > 0) {
            (Activity::Working, traffic)
        } else if requests > 0 {
            (Activity::Waiting, format!("{traffic} · no container is ready"))
        } else if status.managers.is_empty() {
            (Activity::Idle, "no worker manager is connected".into())
        } else {
            (Activity::Idle, "no tasks are pending".into())
        };
        Self { activity, detail }
    }
}

#[cfg(test)]
mod tests {
    use scaler_protocol::{Count, PoolStatus, Status, TaskCounts};

    use super::*;

    #[test]
    fn a_stuck_cluster_names_the_cause_and_not_its_consequence() {
        let waits = [("no worker has the capabilities gpu", 1), ("waiting for the results of other tasks", 9)];
        let mut observation = Observation::default();
        observation.observe(Status {
            tasks: TaskCounts { waiting: 9, queued: 1, ..TaskCounts::default() },
            waits: waits.map(|(name, count)| Count { name: name.into(), count }).into(),
            ..Status::default()
        });

        let detail = "10 to go · no worker has the capabilities gpu".into();
        assert_eq!(Verdict::of(&observation), Verdict { activity: Activity::Waiting, detail });
    }

    #[test]
    fn web_requests_are_work() {
        for (containers, activity) in [(1, Activity::Working), (0, Activity::Waiting)] {
            let mut observation = Observation::default();
            let pools = vec![PoolStatus { containers, running: 3, ..PoolStatus::default() }];
            observation.observe(Status { pools, ..Status::default() });
            assert_eq!(Verdict::of(&observation).activity, activity);
        }
    }
}
