//! The latest report as Prometheus metrics. No series is per worker, so their number stays small.

use std::{collections::BTreeMap, fmt, time::Instant};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric, text},
    metrics::{MetricType, counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};
use scaler_protocol::{Count, DurableStatus, FunctionStatus, ManagerStatus, PoolStatus, Status, stem_of};

use crate::watch::{Connection, Watch};

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

/// Without a current report there is only `scaler_up`, so that old figures are never scraped as new.
pub(crate) fn encode(watch: &Watch, now: Instant) -> Result<String, fmt::Error> {
    let is_live = watch.connection(now) == Connection::Live;
    let mut families = Families::default();
    families.gauge("up", "Whether the scheduler's reports are arriving", only(u8::from(is_live).into()));
    if is_live {
        let status = watch.observation.status();
        families.add_tasks(status);
        families.add_functions(&status.functions);
        families.add_managers(&status.managers);
        families.add_pools(&status.pools);
        families.add_durable(&status.durable);
        families.add_services(status);
    }
    let (mut registry, mut text) = (Registry::with_prefix("scaler"), String::new());
    registry.register_collector(Box::new(families));
    text::encode(&mut text, &registry).map(|()| text)
}

#[derive(Debug, Default)]
struct Families(Vec<(&'static str, &'static str, MetricType, BTreeMap<Labels, f64>)>);

impl Families {
    fn add_tasks(&mut self, status: &Status) {
        let tasks = status.tasks;
        let outcomes = [("success", tasks.success), ("failed", tasks.failed), ("canceled", tasks.canceled)];
        let states = [("waiting", tasks.waiting), ("queued", tasks.queued), ("running", tasks.running)];
        self.counter("tasks_finished", "Tasks that have ended", by("outcome", outcomes));
        self.gauge("tasks", "Tasks that have yet to end", by("state", states));
        self.gauge("workers", "Worker processes", {
            let known = ["starting", "idle", "running", "waiting", "container"].map(|state| (state, 0));
            by("state", known.into_iter().chain(status.workers.iter().map(|worker| (&*worker.state, 1))))
        });
    }

    fn add_functions(&mut self, functions: &[FunctionStatus]) {
        let label = |function: &FunctionStatus| ("function", function.name.clone());
        let finished = functions.iter().flat_map(|f| {
            let outcomes = by("outcome", [("success", f.success), ("failed", f.failed), ("canceled", f.canceled)]);
            outcomes.map(|(outcome, count)| ([vec![label(f)], outcome].concat(), count))
        });
        let each = |value: fn(&FunctionStatus) -> f64| functions.iter().map(move |f| (vec![label(f)], value(f)));
        self.counter("function_calls", "Tasks that have ended, by function", finished);
        self.counter("function_busy_seconds", "How long its ended tasks ran", each(|f| f.busy_ns as f64 / 1e9));
        self.gauge("function_pending", "Tasks that have yet to end, by function", each(|f| f.pending as f64));
    }

    fn add_managers(&mut self, managers: &[ManagerStatus]) {
        let each = |value: fn(&ManagerStatus) -> u64| by("manager", managers.iter().map(move |m| (&*m.name, value(m))));
        self.gauge("managers", "Connected worker managers", only(managers.len() as f64));
        self.gauge("manager_slots", "Tasks that it can run at once", each(|m| m.slots.into()));
        self.gauge("manager_desired_workers", "Workers that it should have", each(|m| m.desired.into()));
        self.gauge("manager_tasks", "Tasks that it holds", each(|m| m.assigned));
    }

    /// The pools of one class are summed, since its parameters may take any number of values.
    fn add_pools(&mut self, pools: &[PoolStatus]) {
        let labels = |pool: &PoolStatus| vec![("app", pool.app.clone()), ("function", stem_of(&pool.name).into())];
        let each = |value: fn(&PoolStatus) -> f64| pools.iter().map(move |pool| (labels(pool), value(pool)));
        let by_state = |counts: fn(&PoolStatus) -> Vec<(&'static str, u64)>| {
            pools.iter().flat_map(move |pool| {
                by("state", counts(pool)).map(move |(state, count)| ([labels(pool), state].concat(), count))
            })
        };
        let containers = by_state(|pool| {
            vec![
                ("ready", pool.containers.into()),
                ("starting", pool.starting.into()),
                ("leaving", pool.outdated.into()),
            ]
        });
        self.gauge("pool_containers", "Containers of an app's function", containers);
        let inputs = by_state(|pool| vec![("running", pool.running), ("queued", pool.queued)]);
        self.gauge("pool_inputs", "Its calls and web requests", inputs);
        self.gauge("pool_problems", "Its pools that are in trouble", each(|p| f64::from(!p.problem.is_empty())));
        self.gauge("pool_cpu_ratio", "Cores that its containers use", each(|p| f64::from(p.usage.cpu_percent) / 100.0));
        self.gauge("pool_resident_bytes", "Their resident memory", each(|p| p.usage.rss_bytes as f64));
    }

    fn add_durable(&mut self, durable: &DurableStatus) {
        let known = ["deployed", "running", "detached"].map(|state| (state, 0));
        let apps = known.into_iter().chain(durable.apps.iter().map(|app| (&*app.state, 1)));
        self.gauge("apps", "Apps that have not stopped", by("state", apps));
        let calls = durable.calls;
        let kept = [
            ("pending", calls.queued),
            ("success", calls.success),
            ("failed", calls.failed),
            ("canceled", calls.canceled),
        ];
        self.gauge("spawned_calls", "Spawned calls that are kept", by("state", kept));
        self.gauge("queue_items", "Items in the largest queues", by_name("queue", &durable.queues));
        self.gauge("dict_items", "Entries in the largest dicts", by_name("dict", &durable.dicts));
    }

    fn add_services(&mut self, status: &Status) {
        let (usage, storage) = (status.scheduler, &status.storage);
        self.gauge("clients", "Connected clients", only(status.clients.into()));
        self.gauge("scheduler_uptime_seconds", "Time since it started", only(status.time_ms as f64 / 1e3));
        self.gauge("scheduler_cpu_ratio", "Cores in use", only(f64::from(usage.cpu_percent) / 100.0));
        self.gauge("scheduler_resident_bytes", "Resident memory", only(usage.rss_bytes as f64));
        self.counter("messages_sent", "Messages from the scheduler", by_name("type", &status.sent));
        self.counter("messages_received", "Messages to the scheduler", by_name("type", &status.received));
        self.gauge("storage_up", "Whether the scheduler reaches storage", only(u8::from(storage.connected).into()));
        self.gauge("storage_objects", "Stored objects", only(storage.objects as f64));
        let places = [("memory", storage.memory_bytes), ("disk", storage.spilled_bytes)];
        self.gauge("storage_bytes", "The size of the stored objects", by("place", places));
        self.gauge("storage_memory_limit_bytes", "Its limit in memory", only(storage.memory_limit_bytes as f64));
    }

    fn counter(&mut self, name: &'static str, help: &'static str, series: impl Iterator<Item = (Labels, f64)>) {
        self.0.push((name, help, MetricType::Counter, summed(series)));
    }

    fn gauge(&mut self, name: &'static str, help: &'static str, series: impl Iterator<Item = (Labels, f64)>) {
        self.0.push((name, help, MetricType::Gauge, summed(series)));
    }
}

impl Collector for Families {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for (name, help, kind, series) in &self.0 {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, &value) in series {
                let (counter, gauge) = (ConstCounter::new(value), ConstGauge::new(value));
                let metric: &dyn EncodeMetric = if matches!(kind, MetricType::Counter) { &counter } else { &gauge };
                if labels.is_empty() {
                    metric.encode(family)?;
                    break;
                }
                metric.encode(family.encode_family(labels)?)?;
            }
        }
        Ok(())
    }
}

fn only(value: f64) -> impl Iterator<Item = (Labels, f64)> {
    std::iter::once((Labels::new(), value))
}

fn by<'a>(
    label: &'static str,
    counts: impl IntoIterator<Item = (&'a str, u64)>,
) -> impl Iterator<Item = (Labels, f64)> {
    counts.into_iter().map(move |(value, count)| (vec![(label, value.into())], count as f64))
}

fn by_name(label: &'static str, counts: &[Count]) -> impl Iterator<Item = (Labels, f64)> {
    by(label, counts.iter().map(|count| (&*count.name, count.count)))
}

/// Prometheus refuses two series with the same labels, which two managers of one name would give.
fn summed(series: impl Iterator<Item = (Labels, f64)>) -> BTreeMap<Labels, f64> {
    let mut sums = BTreeMap::new();
    series.for_each(|(labels, value)| *sums.entry(labels).or_default() += value);
    sums
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use scaler_monitor::Simulation;

    use super::*;

    #[test]
    fn a_report_becomes_these_metrics() {
        let mut status = Simulation::new(9).advance();
        status.functions.truncate(1);
        status.functions[0].name = "a\"b\\c\nd".into();
        status.managers[1].name = status.managers[0].name.clone();
        insta::assert_snapshot!(encode(&Watch::after([status]), Instant::now()).unwrap());
    }

    #[test]
    fn a_stale_report_is_not_served() {
        let text = encode(&Watch::after([Status::default()]), Instant::now() + Duration::from_secs(60)).unwrap();
        assert_eq!(Vec::from_iter(text.lines().filter(|line| !line.starts_with('#'))), ["scaler_up 0.0"]);
    }
}
