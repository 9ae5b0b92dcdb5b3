//! The page of what outlives clients: apps and their pools, spawned calls, queues and dicts.

use ratatui::{
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    style::{Color, Stylize},
};
use scaler_monitor::{Filter, app_rows, collection_rows, pool_rows};
use scaler_protocol::Status;

use crate::{
    App,
    panel::Panels,
    sheet::{Column, Sheet, cell},
    sheets::{bytes, cpu, notable, number, pair},
};

pub(crate) fn draw(panels: &mut Panels, area: Rect, app: &mut App) {
    let (status, filter) = (app.observation.status(), app.filter());
    let lower = [apps(status, &filter), collections(status, &filter), calls(status)];
    let tallest = lower.iter().map(Sheet::height).max().unwrap_or(0);
    let heights = [Fill(1), Length(panels.height_for(tallest, area.height / 3))];
    let [upper_area, lower_area] = Layout::vertical(heights).areas(area);
    let areas = Layout::horizontal([Fill(1), Fill(1), Length(22)]).spacing(panels.gap()).split(lower_area);
    areas.iter().zip(&lower).for_each(|(area, sheet)| panels.sheet(*area, sheet));
    app.page_rows = panels.scrolled(upper_area, &pools(status, &filter), &mut app.position);
}

pub(crate) fn pools<'a>(status: &'a Status, filter: &Filter) -> Sheet<'a> {
    let columns = [
        Column::text("pool", 1),
        Column::number("ready", 5),
        Column::number("starting", 8),
        Column::number("leaving", 7).needing(100),
        Column::number("running", 7),
        Column::number("queued", 7),
        Column::number("cpu", 7).needing(90),
        Column::number("rss", 9).needing(90),
        Column::text("problem", 1),
    ];
    let sheet = Sheet::new("pools", columns, pool_rows(status, filter), |pool| {
        vec![
            cell(format!("{}/{}", pool.app, pool.name)),
            notable(pool.containers.into(), Color::Green),
            notable(pool.starting.into(), Color::Yellow),
            notable(pool.outdated.into(), Color::Reset),
            notable(pool.running, Color::Cyan),
            notable(pool.queued, Color::Yellow),
            cpu(pool.usage),
            bytes(pool.usage.rss_bytes),
            cell(&pool.problem).red(),
        ]
    });
    sheet.or_say("none: start an app with scaler run or scaler deploy")
}

pub(crate) fn apps<'a>(status: &'a Status, filter: &Filter) -> Sheet<'a> {
    let columns = [Column::text("", 1), Column::fixed("", 8)];
    Sheet::new("apps", columns, app_rows(status, filter), |app| vec![cell(&app.name), cell(&app.state).dim()])
}

pub(crate) fn collections<'a>(status: &'a Status, filter: &Filter) -> Sheet<'a> {
    let columns = [Column::fixed("", 5), Column::text("", 1), Column::number("", 9)];
    Sheet::new("queues and dicts", columns, collection_rows(status, filter), |collection| {
        vec![cell(collection.kind).dim(), cell(collection.name), number(collection.items)]
    })
}

pub(crate) fn calls(status: &Status) -> Sheet<'static> {
    let calls = status.durable.calls;
    let facts = [
        ("pending", notable(calls.queued, Color::Yellow)),
        ("success", notable(calls.success, Color::Green)),
        ("failed", notable(calls.failed, Color::Red)),
        ("canceled", notable(calls.canceled, Color::Reset)),
        ("kept", cell(if status.durable.on_disk { "on disk" } else { "in memory" })),
    ];
    Sheet::new("spawned calls", pair(8), facts, |(name, value)| vec![cell(*name), value.clone()])
}
