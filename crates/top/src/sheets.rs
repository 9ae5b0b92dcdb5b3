//! Each table of the screens and of the plain snapshot: its columns, and how a row reads.

use ratatui::{
    style::{Color, Stylize},
    text::Line,
};
use scaler_monitor::{
    FailureGroup, Filter, Observation, WorkerOrder, WorkerRow, grouped, natural_key, offers, rate, short_duration,
    worker_rows,
};
use scaler_protocol::{Count, ManagerStatus, Status, Usage, human_bytes};

use crate::{
    app::SORT_KEYS,
    sheet::{Column, Sheet, cell},
};

pub(crate) fn tasks(status: &Status) -> Sheet<'static> {
    let tasks = status.tasks;
    let counts = [
        ("waiting", tasks.waiting, Color::Magenta),
        ("queued", tasks.queued, Color::Yellow),
        ("running", tasks.running, Color::Cyan),
        ("success", tasks.success, Color::Green),
        ("failed", tasks.failed, Color::Red),
        ("canceled", tasks.canceled, Color::Reset),
    ];
    Sheet::new("tasks", pair(8), counts, |&(state, count, colour)| vec![cell(state), notable(count, colour).bold()])
}

pub(crate) fn scheduler(status: &Status) -> Sheet<'static> {
    let storage = &status.storage;
    let stored = human_bytes(storage.memory_bytes.saturating_add(storage.spilled_bytes));
    let facts = [
        ("cpu", cpu(status.scheduler)),
        ("rss", bytes(status.scheduler.rss_bytes)),
        ("clients", number(status.clients)),
        ("managers", number(status.managers.len() as u64)),
        ("workers", number(status.workers.len() as u64)),
        ("storage", if storage.connected { cell(stored) } else { cell("down").red() }),
    ];
    Sheet::new("scheduler", pair(8), facts, |(name, value)| vec![cell(*name), value.clone()])
}

pub(crate) fn storage(status: &Status) -> Sheet<'static> {
    let storage = &status.storage;
    let facts = [
        ("objects", number(storage.objects)),
        ("in memory", bytes(storage.memory_bytes)),
        ("memory limit", bytes(storage.memory_limit_bytes)),
        ("on disk", bytes(storage.spilled_bytes)),
    ];
    let facts = facts.into_iter().filter(|_| storage.connected);
    Sheet::new("storage", pair(12), facts, |(name, value)| vec![cell(*name), value.clone()]).or_say("not connected")
}

pub(crate) fn messages<'a>(title: &str, counts: &'a [Count], filter: &Filter) -> Sheet<'a> {
    let mut counts = Vec::from_iter(counts.iter().filter(|count| filter.admits([&count.name])));
    counts.sort_by_key(|count| std::cmp::Reverse(count.count));
    let columns = [Column::text("", 1), Column::number("", 11)];
    Sheet::new(title, columns, counts, |count| vec![cell(&count.name), number(count.count)])
}

pub(crate) fn functions<'a>(observation: &'a Observation, filter: &Filter, width: u16) -> Sheet<'a> {
    let columns = [
        Column::text("function", 1),
        Column::fixed("progress", bar_cells(width) + 5),
        Column::number("pending", 9),
        Column::number("success", 11),
        Column::number("failed", 7),
        Column::number("canceled", 9).needing(100),
        Column::number("mean", 8).needing(90),
        Column::number("tasks/s", 8),
        Column::number("left", 7),
    ];
    let shown = observation.functions().iter().filter(|progress| filter.admits([&progress.function.name]));
    let sheet = Sheet::new("functions", columns, shown, move |progress| {
        let function = &progress.function;
        vec![
            cell(&function.name),
            bar(progress.fraction(), width),
            notable(function.pending, Color::Yellow),
            notable(function.success, Color::Green),
            notable(function.failed, Color::Red),
            notable(function.canceled, Color::Reset),
            known(progress.mean_seconds.map(short_duration)),
            known(progress.per_second.map(rate)),
            known(progress.seconds_left.map(|seconds| short_duration(seconds.ceil()))).bold(),
        ]
    });
    sheet.or_say("no task has been submitted")
}

pub(crate) fn graphs<'a>(status: &'a Status, filter: &Filter, width: u16) -> Sheet<'a> {
    let columns = [
        Column::text("graph", 1),
        Column::fixed("progress", bar_cells(width) + 5),
        Column::number("finished", 11),
        Column::number("total", 11),
    ];
    let shown = status.graphs.iter().rev().filter(|graph| filter.admits([&graph.name]));
    Sheet::new("graphs", columns, shown, move |graph| {
        let fraction = graph.finished as f64 / graph.total.max(1) as f64;
        vec![cell(&graph.name), bar(fraction, width), number(graph.finished), number(graph.total)]
    })
}

pub(crate) fn workers<'a>(status: &'a Status, filter: &Filter, order: WorkerOrder, reversed: bool) -> Sheet<'a> {
    let mut columns = [
        Column::text("worker", 1),
        Column::number("agt_cpu", 8),
        Column::number("agt_rss", 9),
        Column::number("cpu", 6),
        Column::number("rss", 9),
        Column::number("free", 5),
        Column::number("sent", 5),
        Column::number("queued", 7),
        Column::number("done", 10).needing(100),
        Column::number("pid", 8).needing(130),
        Column::text("running", 1),
    ];
    let is_sorted = |column: &&mut Column| SORT_KEYS.iter().any(|key| (key.1, key.2) == (&column.title, order));
    columns.iter_mut().filter(is_sorted).for_each(|column| column.title.insert(0, '*'));
    let rows = worker_rows(status, filter, order, reversed);
    let sheet = Sheet::new("workers", columns, rows, |&WorkerRow { worker, agent, sent }| {
        let doing = match &*worker.state {
            "running" => cell(&worker.function).cyan(),
            "waiting" => cell(format!("{} (waiting)", worker.function)).magenta(),
            "container" => cell(format!("{} (container)", worker.function)).blue(),
            state => cell(format!("({state})")).dim(),
        };
        vec![
            cell(&worker.name),
            cpu(agent).dim(),
            bytes(agent.rss_bytes).dim(),
            cpu(worker.usage),
            bytes(worker.usage.rss_bytes),
            number(worker.free),
            notable(sent, Color::Reset),
            notable(worker.queued.into(), Color::Yellow),
            number(worker.finished),
            cell(worker.pid.to_string()).dim(),
            doing,
        ]
    });
    sheet.or_say(match status.managers[..] {
        [] => "none: start some with scaler_worker_manager",
        _ => "none yet: the managers start them when tasks arrive",
    })
}

pub(crate) fn managers<'a>(status: &'a Status, filter: &Filter) -> Sheet<'a> {
    let columns = [
        Column::text("manager", 2),
        Column::text("host", 2).needing(100),
        Column::number("slots", 6),
        Column::number("wanted", 6),
        Column::number("tasks", 7),
        Column::number("cpu", 6),
        Column::number("rss", 9),
        Column::number("cache", 9),
        Column::text("offers", 3),
    ];
    let admitted = |manager: &&ManagerStatus| filter.admits([&manager.name, &manager.host, &manager.capabilities]);
    let mut shown = Vec::from_iter(status.managers.iter().filter(admitted));
    shown.sort_by_cached_key(|manager| (manager.problem.is_empty(), natural_key(&manager.name)));
    let sheet = Sheet::new("managers", columns, shown, |manager| {
        let note = match &*manager.problem {
            "" if manager.draining => cell("draining").yellow(),
            "" => cell(offers(&manager.capabilities)).dim(),
            problem => cell(problem).red(),
        };
        vec![
            cell(&manager.name),
            cell(&manager.host),
            number(manager.slots),
            number(manager.desired),
            notable(manager.assigned, Color::Reset),
            cpu(manager.usage),
            bytes(manager.usage.rss_bytes),
            bytes(manager.cache_bytes),
            note,
        ]
    });
    sheet.or_say("none: start one with scaler_worker_manager")
}

pub(crate) fn events<'a>(observation: &'a Observation, filter: &Filter) -> Sheet<'a> {
    let shown = observation.status().events.iter().rev().filter(|event| filter.admits([&event.text]));
    let columns = [Column::number("", 11), Column::text("", 1)];
    Sheet::new("scaling events", columns, shown, |event| vec![ago(observation, event.time_ms), cell(&event.text)])
}

pub(crate) fn waits(status: &Status) -> Sheet<'_> {
    let mut waits = Vec::from_iter(&status.waits);
    waits.sort_by_key(|wait| std::cmp::Reverse(wait.count));
    let width = waits.first().map_or(0, |wait| grouped(wait.count).len() as u16);
    let row = |wait: &&Count| vec![number(wait.count).yellow(), cell(&wait.name)];
    let sheet = Sheet::new("why tasks wait", [Column::number("", width), Column::text("", 1)], waits, row);
    sheet.or_say(if status.tasks.queued > 0 { "queued behind running tasks" } else { "no task is waiting" })
}

pub(crate) fn failures<'a>(observation: &'a Observation, groups: &'a [FailureGroup]) -> Sheet<'a> {
    let columns = [
        Column::number("", 11).needing(100),
        Column::number("", 3),
        Column::text("", 1),
        Column::text("", 1).needing(120),
        Column::text("", 3),
    ];
    Sheet::new("recent failures", columns, groups, |FailureGroup { latest, summary, count }| {
        let (when, times) = (ago(observation, latest.time_ms), cell(format!("{count}×")).dim());
        vec![when, times, cell(&latest.function), cell(&latest.worker).dim(), cell(*summary).red()]
    })
}

/// A label, and a value that keeps to the right.
pub(crate) fn pair(label_width: u16) -> [Column; 2] {
    let mut value = Column::text("", 1);
    value.alignment = ratatui::layout::Alignment::Right;
    [Column::fixed("", label_width), value]
}

pub(crate) fn number(count: impl Into<u64>) -> Line<'static> {
    cell(grouped(count.into()))
}

/// A count that draws the eye only when it is not zero.
pub(crate) fn notable(count: u64, colour: Color) -> Line<'static> {
    if count == 0 { number(count).dim() } else { number(count).fg(colour) }
}

fn known(text: Option<String>) -> Line<'static> {
    text.map_or_else(|| cell("-").dim(), cell)
}

pub(crate) fn bytes(count: u64) -> Line<'static> {
    cell(human_bytes(count))
}

pub(crate) fn cpu(usage: Usage) -> Line<'static> {
    let colour = if usage.cpu_percent >= 50.0 { Color::Green } else { Color::Reset };
    cell(format!("{:.1}%", usage.cpu_percent)).fg(colour)
}

fn ago(observation: &Observation, time_ms: u64) -> Line<'static> {
    cell(format!("{} ago", short_duration(observation.age_seconds(time_ms)))).dim()
}

/// How long a progress bar is on a screen of this width.
fn bar_cells(width: u16) -> u16 {
    (width.saturating_sub(90) / 3 * 2).clamp(10, 50)
}

/// Rounds down, so that only what is complete looks it.
fn bar(fraction: f64, width: u16) -> Line<'static> {
    let (cells, percent) = (usize::from(bar_cells(width)), (fraction.clamp(0.0, 1.0) * 100.0) as usize);
    let filled = percent * cells / 100;
    let colour = if percent == 100 { Color::Green } else { Color::Cyan };
    let (done, rest) = ("■".repeat(filled).fg(colour), "·".repeat(cells - filled).dim());
    Line::from_iter([done, rest, format!(" {percent:3}%").into()])
}
