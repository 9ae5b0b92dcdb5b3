//! What each page is sent: one screenful, already filtered and sorted, whatever the size of the cluster.

use std::{cmp::Reverse, collections::HashMap, time::Instant};

use scaler_monitor::{
    Filter, Progress, Sample, Verdict, WorkerOrder, app_rows, collection_rows, group_failures, natural_key, offers,
    pool_rows, worker_rows,
};
use scaler_protocol::{Count, ManagerStatus, Usage};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::watch::Watch;

const PAGE_ROWS: usize = 50;
const STREAM_LANES: usize = 32;
const OVERVIEW_LANES: usize = 12;
const OVERVIEW_ROWS: usize = 6;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum View {
    Overview,
    Stream,
    Progress,
    Workers,
    Managers,
    Scaling,
    Objects,
    Failures,
    Apps,
}

/// The part of a view that a page asks for.
#[derive(Debug, Deserialize)]
#[serde(default)]
pub(crate) struct Selection {
    filter: String,
    /// From 0. Past the last is the last.
    page: usize,
    sort: WorkerOrder,
    reversed: bool,
    /// How far back the charts go.
    seconds: u32,
}

impl Default for Selection {
    fn default() -> Self {
        Self { filter: String::new(), page: 0, sort: WorkerOrder::Name, reversed: false, seconds: 60 }
    }
}

#[derive(Serialize)]
struct Page<T> {
    rows: Vec<T>,
    page: usize,
    size: usize,
    total: usize,
}

impl<T> Page<T> {
    fn of(rows: impl IntoIterator<Item = T>, page: usize, size: usize) -> Self {
        let rows = Vec::from_iter(rows);
        let (total, page) = (rows.len(), page.min(rows.len().saturating_sub(1) / size));
        Self { rows: rows.into_iter().skip(page * size).take(size).collect(), page, size, total }
    }
}

/// A manager, and its workers taken together.
#[derive(Serialize)]
struct ManagerRow<'a> {
    #[serde(flatten)]
    manager: &'a ManagerStatus,
    offers: String,
    workers: u32,
    workers_usage: Usage,
}

/// What every page shows above its view.
pub(crate) fn header(watch: &Watch, now: Instant) -> Value {
    let status = watch.observation.status();
    json!({
        "address": watch.address.to_string(),
        "connection": watch.connection(now),
        "verdict": watch.has_report().then(|| Verdict::of(&watch.observation)),
        "time_ms": status.time_ms,
        "tasks": status.tasks,
        "workers": status.workers.len(),
        "managers": status.managers.len(),
    })
}

pub(crate) fn view(watch: &Watch, view: View, selection: &Selection) -> Value {
    let status = watch.observation.status();
    let from_ms = status.time_ms.saturating_sub(u64::from(selection.seconds) * 1000);
    let context = Context { watch, filter: Filter::new(&selection.filter), from_ms };
    let (filter, page) = (&context.filter, selection.page);
    match view {
        View::Overview => context.overview(),
        View::Stream => context.stream(page, STREAM_LANES),
        View::Progress => json!({
            "functions": Page::of(context.functions(), page, PAGE_ROWS),
            "graphs": Vec::from_iter(status.graphs.iter().rev().filter(|graph| filter.admits([&graph.name]))),
            "waits": largest_first(&status.waits),
        }),
        View::Workers => {
            json!(Page::of(worker_rows(status, filter, selection.sort, selection.reversed), page, PAGE_ROWS))
        }
        View::Managers => json!(Page::of(context.managers(), page, PAGE_ROWS)),
        View::Scaling => json!({
            "samples": context.samples(),
            "events": Page::of(status.events.iter().rev().filter(|event| filter.admits([&event.text])), page, PAGE_ROWS),
        }),
        View::Objects => context.objects(page),
        View::Failures => json!({ "groups": group_failures(&status.failures, filter), "kept": status.failures.len() }),
        View::Apps => json!({
            "pools": Page::of(pool_rows(status, filter), page, PAGE_ROWS),
            "apps": Page::of(app_rows(status, filter), 0, PAGE_ROWS),
            "collections": Page::of(collection_rows(status, filter), 0, PAGE_ROWS),
            "calls": status.durable.calls,
            "on_disk": status.durable.on_disk,
        }),
    }
}

struct Context<'a> {
    watch: &'a Watch,
    filter: Filter,
    from_ms: u64,
}

impl Context<'_> {
    fn overview(&self) -> Value {
        let observation = &self.watch.observation;
        let (status, storage) = (observation.status(), &observation.status().storage);
        json!({
            "per_second": observation.per_second(),
            "seconds_left": observation.seconds_left(),
            "samples": self.samples(),
            "stream": self.stream(0, OVERVIEW_LANES),
            "functions": Page::of(self.functions(), 0, OVERVIEW_ROWS),
            "waits": Page::of(largest_first(&status.waits), 0, OVERVIEW_ROWS).rows,
            "failures": Page::of(group_failures(&status.failures, &self.filter), 0, OVERVIEW_ROWS / 2).rows,
            "scheduler": status.scheduler,
            "clients": status.clients,
            "stored_bytes": storage.connected.then(|| storage.memory_bytes.saturating_add(storage.spilled_bytes)),
            "sent": largest_first(&status.sent),
            "received": largest_first(&status.received),
        })
    }

    fn stream(&self, page: usize, lanes: usize) -> Value {
        let (status, timeline) = (self.watch.observation.status(), &self.watch.timeline);
        let workers = Page::of(timeline.workers(status, self.from_ms, &self.filter), page, lanes);
        let horizon_ms = timeline.horizon_ms().filter(|horizon_ms| *horizon_ms > self.from_ms);
        json!({
            "timeline": timeline.lanes(status, self.from_ms, &workers.rows),
            "workers": workers,
            "recorded_share": self.recorded_share(horizon_ms.unwrap_or(self.from_ms)),
            "horizon_ms": horizon_ms,
        })
    }

    /// Of the tasks that finished in the whole intervals after this time, the share that have a span.
    fn recorded_share(&self, from_ms: u64) -> Option<f64> {
        let samples = Vec::from_iter(self.samples().into_iter().filter(|sample| sample.time_ms >= from_ms));
        let count = |pair: &[Sample]| pair[1].per_second * (pair[1].time_ms - pair[0].time_ms) as f64 / 1e3;
        let finished: f64 = samples.windows(2).map(count).sum();
        let recorded = self.watch.timeline.since(samples.first()?.time_ms).count();
        (finished > 0.0).then(|| (recorded as f64 / finished).min(1.0))
    }

    fn objects(&self, page: usize) -> Value {
        let storage = &self.watch.observation.status().storage;
        let largest = storage.largest.iter().filter(|object| self.filter.admits([&object.id, &object.owner]));
        json!({
            "connected": storage.connected,
            "objects": storage.objects,
            "memory_bytes": storage.memory_bytes,
            "memory_limit_bytes": storage.memory_limit_bytes,
            "spilled_bytes": storage.spilled_bytes,
            "listed": storage.largest.len(),
            "largest": Page::of(largest, page, PAGE_ROWS),
            "samples": self.samples(),
        })
    }

    fn functions(&self) -> impl Iterator<Item = &Progress> {
        self.watch.observation.functions().iter().filter(|progress| self.filter.admits([&progress.function.name]))
    }

    /// Those in trouble first.
    fn managers(&self) -> Vec<ManagerRow<'_>> {
        let status = self.watch.observation.status();
        let mut totals = HashMap::<_, (u32, Usage)>::new();
        for worker in &status.workers {
            let (workers, usage) = totals.entry(&worker.manager).or_default();
            *workers += 1;
            usage.cpu_percent += worker.usage.cpu_percent;
            usage.rss_bytes = usage.rss_bytes.saturating_add(worker.usage.rss_bytes);
        }
        let mut managers = Vec::from_iter(&status.managers);
        managers.retain(|manager| self.filter.admits([&manager.name, &manager.host, &manager.capabilities]));
        managers.sort_by_cached_key(|manager| (manager.problem.is_empty(), natural_key(&manager.name)));
        let rows = managers.into_iter().map(|manager| {
            let (workers, workers_usage) = totals.get(&manager.name).copied().unwrap_or_default();
            ManagerRow { manager, offers: offers(&manager.capabilities), workers, workers_usage }
        });
        rows.collect()
    }

    /// With one from before the window, so that a line reaches its edge.
    fn samples(&self) -> Vec<Sample> {
        let samples = self.watch.observation.samples();
        let first = samples.partition_point(|sample| sample.time_ms <= self.from_ms).saturating_sub(1);
        samples.range(first..).copied().collect()
    }
}

fn largest_first(counts: &[Count]) -> Vec<&Count> {
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|count| Reverse(count.count));
    counts
}

#[cfg(test)]
mod tests {
    use scaler_monitor::Simulation;

    use super::{View::*, *};

    fn watching(workers: u32) -> Watch {
        let mut simulation = Simulation::new(workers);
        Watch::after((0..8).map(|_| simulation.advance()))
    }

    #[test]
    fn no_view_grows_with_ten_thousand_workers() {
        let watch = watching(10_000);
        for shown in [Overview, Stream, Progress, Workers, Managers, Scaling, Objects, Failures, Apps] {
            let bytes = view(&watch, shown, &Selection::default()).to_string().len();
            assert!(bytes < 64 << 10, "{shown:?} is {bytes} bytes");
        }
    }

    #[test]
    fn the_stream_knows_when_it_is_a_sample() {
        let share =
            |workers| view(&watching(workers), Stream, &Selection::default())["recorded_share"].as_f64().unwrap();
        assert_eq!(share(8), 1.0);
        assert!((0.02..0.025).contains(&share(10_000)));
    }

    #[test]
    fn a_page_past_the_end_is_the_last() {
        let page = view(&watching(120), Workers, &Selection { page: usize::MAX, ..Selection::default() });
        assert_eq!((&page["page"], &page["rows"][19]["name"]), (&json!(2), &json!("node-15/7")));
    }
}
