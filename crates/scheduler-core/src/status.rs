//! The report for monitors. It reads counters, lanes and managers, and never looks at a task.

use std::collections::BTreeMap;

use scaler_protocol::{Count, FunctionStatus, GraphStatus, ManagerStatus, Span, Status, TaskCounts};

use crate::{Scheduler, manager::Manager, pools::is_implied};

const WAIT_REASONS: usize = 50;

impl Scheduler {
    /// All that the core knows of the cluster. The driver adds what it alone can measure.
    pub fn status(&self) -> Status {
        let statistics = &self.statistics;
        let mut managers: Vec<_> = self.fleet.iter().collect();
        managers.sort_unstable_by_key(|(peer, manager)| (&manager.join.name, *peer));
        let running = |m: &Manager| m.active().min(m.capacity.slots.max(m.report.workers.len() as u32).into());
        let queued = |m: &Manager| m.active() - running(m);
        let queued = self.ready.len + managers.iter().map(|(_, manager)| queued(manager)).sum::<u64>();
        // The tasks that are containers are nobody's work.
        let (hosted, unhosted) = self.count_launches();
        let running = self.ready.len + self.fleet.assigned - queued - hosted;
        managers.retain(|(_, manager)| !manager.is_container());

        let mut functions: Vec<_> = (statistics.functions.iter())
            .map(|(name, tally)| FunctionStatus {
                name: name.clone(),
                pending: tally.pending.get(),
                success: tally.success.get(),
                failed: tally.failed.get(),
                canceled: tally.canceled.get(),
                busy_ns: tally.busy_ns.get(),
            })
            .collect();
        functions.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        let graphs = statistics.graphs.iter().map(|((client, first), tally)| GraphStatus {
            name: format!("{:.8}/{}", client.to_string(), first.0),
            total: tally.pending.get() + tally.finished(),
            finished: tally.finished(),
        });

        Status {
            instance: self.settings.instance.to_string(),
            time_ms: self.now.as_millis() as u64,
            clients: self.client_count() as u32,
            tasks: TaskCounts {
                waiting: statistics.waiting,
                queued: queued - unhosted,
                running,
                success: statistics.total.success.get(),
                failed: statistics.total.failed.get(),
                canceled: statistics.total.canceled.get(),
            },
            functions,
            graphs: graphs.collect(),
            workers: managers.iter().flat_map(|(_, manager)| manager.report.workers.iter().cloned()).collect(),
            managers: managers.iter().map(|(_, manager)| manager_status(manager)).collect(),
            waits: self.waits(),
            pools: self.pool_statuses(),
            failures: statistics.failures.iter().cloned().collect(),
            events: statistics.events.iter().cloned().collect(),
            ..Status::default()
        }
    }

    /// A sample of the runs that have ended since the last call.
    pub fn take_spans(&mut self) -> Vec<Span> {
        self.statistics.take_spans()
    }

    fn waits(&self) -> Vec<Count> {
        let mut waits = BTreeMap::<String, u64>::new();
        for (tenant, lane) in self.ready.lanes().filter(|(_, lane)| !lane.spec.resident) {
            let reason = (waits.len() < WAIT_REASONS).then(|| self.why_queued(&lane.spec, tenant));
            *waits.entry(reason.unwrap_or_else(|| "other reasons".into())).or_default() += lane.len;
        }
        let delayed = self.delayed.len() as u64;
        if self.statistics.waiting > delayed {
            waits.insert("waiting for the results of other tasks".into(), self.statistics.waiting - delayed);
        }
        if delayed > 0 {
            waits.insert("waiting to be tried again".into(), delayed);
        }
        waits.into_iter().map(|(name, count)| Count { name, count }).collect()
    }
}

fn manager_status(manager: &Manager) -> ManagerStatus {
    let Manager { join, capacity, report, .. } = manager;
    let offers: Vec<_> = join
        .capabilities
        .iter()
        .chain(&join.resources)
        .filter(|offer| !is_implied(offer))
        .map(ToString::to_string)
        .collect();
    ManagerStatus {
        name: join.name.clone(),
        host: join.host.clone(),
        capabilities: offers.join(","),
        slots: capacity.slots,
        desired: if join.dynamic { manager.desired } else { join.max_workers },
        assigned: manager.runs.len() as u64,
        draining: capacity.draining,
        usage: report.usage,
        cache_bytes: report.cache_bytes,
        problem: report.problem.clone(),
    }
}
