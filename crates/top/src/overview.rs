//! The first page: a little of everything, and more of it on a larger screen.

use ratatui::{
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    style::{Color, Style, Stylize},
    widgets::{RenderDirection, Sparkline, SparklineBar},
};
use scaler_monitor::{Filter, Observation, group_failures, rate, short_duration};

use crate::{App, panel::Panels, sheet::Sheet, sheets};

const SUMMARY_LINES: u16 = 6;
const MESSAGES_FROM_WIDTH: u16 = 140;
const MANAGERS_FROM_HEIGHT: u16 = 36;
/// The height of the throughput graph's tallest bar, in its own units.
const GRAPH_STEPS: f64 = 1000.0;

pub(crate) fn draw(panels: &mut Panels, area: Rect, app: &mut App) {
    let (observation, filter) = (&app.observation, app.filter());
    let status = observation.status();
    let groups = group_failures(&status.failures, &filter);
    let (functions, managers) =
        (sheets::functions(observation, &filter, area.width), sheets::managers(status, &filter));
    let (waits, failures) = (sheets::waits(status), sheets::failures(observation, &groups));
    let height = |sheet: &Sheet, share: u16, shown: bool| {
        Length(if shown { panels.height_for(sheet.height(), area.height / share) } else { 0 })
    };
    let heights = [
        Length(panels.height_for(SUMMARY_LINES.into(), SUMMARY_LINES)),
        height(&functions, 5, true),
        height(&waits, 12, waits.len > 0),
        height(&failures, 12, failures.len > 0),
        height(&managers, 9, area.height >= MANAGERS_FROM_HEIGHT),
        Fill(1),
    ];
    let [summary_area, areas @ .., workers_area] = Layout::vertical(heights).areas::<6>(area);

    summary(panels, summary_area, observation);
    for (area, sheet) in areas.into_iter().zip([&functions, &waits, &failures, &managers]) {
        panels.sheet(area, sheet);
    }
    let workers = sheets::workers(status, &filter, app.order, app.reversed);
    app.page_rows = panels.scrolled(workers_area, &workers, &mut app.position);
}

fn summary(panels: &mut Panels, area: Rect, observation: &Observation) {
    let status = observation.status();
    let mut sheets = vec![(22, sheets::tasks(status)), (20, sheets::scheduler(status))];
    if area.width >= MESSAGES_FROM_WIDTH {
        let messages = |title, counts| (27, sheets::messages(title, counts, &Filter::default()));
        sheets.extend([messages("sent", &status.sent), messages("received", &status.received)]);
    }
    let widths = sheets.iter().map(|(width, _)| Length(width + 2 - 2 * panels.gap()));
    let areas = Layout::horizontal([Fill(1)].into_iter().chain(widths)).spacing(panels.gap()).split(area);
    throughput(panels, areas[0], observation);
    for (area, (_, sheet)) in areas[1..].iter().zip(&sheets) {
        panels.sheet(*area, sheet);
    }
}

/// A bar for each report, latest on the right, and red where most tasks failed.
fn throughput(panels: &mut Panels, area: Rect, observation: &Observation) {
    let samples = observation.samples().iter().rev().take(panels.inside(area).width.into());
    let peak = samples.clone().map(|sample| sample.per_second).fold(0.0, f64::max);
    let note = samples.clone().next_back().filter(|_| peak > 0.0).map_or_else(String::new, |oldest| {
        format!("peak {}/s in {}", rate(peak), short_duration(observation.age_seconds(oldest.time_ms).max(1.0)))
    });
    let inside = panels.panel(area, "throughput", &note);
    if peak == 0.0 {
        return panels.frame.render_widget("no task has finished lately".dim(), inside);
    }
    let bars = samples.map(|sample| {
        let colour = if sample.failed_per_second * 2.0 > sample.per_second { Color::Red } else { Color::Cyan };
        SparklineBar::from((sample.per_second / peak * GRAPH_STEPS) as u64).style(Style::new().fg(colour))
    });
    panels.frame.render_widget(Sparkline::default().data(bars).direction(RenderDirection::RightToLeft), inside);
}
