//! The pages after the first, each of which gives one subject the whole screen.

use ratatui::{
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    text::Text,
};
use scaler_monitor::group_failures;
use scaler_protocol::{Failure, printable};

use crate::{
    App,
    app::{Mode, SORT_KEYS},
    panel::Panels,
    sheet::{Column, Sheet, cell, within},
    sheets,
};

pub(crate) fn workers(panels: &mut Panels, area: Rect, app: &mut App) {
    let sheet = sheets::workers(app.observation.status(), &app.filter(), app.order, app.reversed);
    app.page_rows = panels.scrolled(area, &sheet, &mut app.position);
}

pub(crate) fn functions(panels: &mut Panels, area: Rect, app: &mut App) {
    let (observation, filter) = (&app.observation, app.filter());
    let (graphs, waits) =
        (sheets::graphs(observation.status(), &filter, area.width), sheets::waits(observation.status()));
    let height = |sheet: &Sheet| Length(panels.height_for(sheet.height(), area.height / 4));
    let [upper, middle, lower] = Layout::vertical([Fill(1), height(&graphs), height(&waits)]).areas(area);
    panels.sheet(middle, &graphs);
    panels.sheet(lower, &waits);
    app.page_rows = panels.scrolled(upper, &sheets::functions(observation, &filter, area.width), &mut app.position);
}

pub(crate) fn managers(panels: &mut Panels, area: Rect, app: &mut App) {
    let (observation, filter) = (&app.observation, app.filter());
    let (events, storage) = (sheets::events(observation, &filter), sheets::storage(observation.status()));
    let lower_height = Length(panels.height_for(events.height().max(storage.height()), area.height / 3));
    let [upper, lower] = Layout::vertical([Fill(1), lower_height]).areas(area);
    let [left, right] = Layout::horizontal([Fill(1), Length(26)]).spacing(panels.gap()).areas(lower);
    panels.sheet(left, &events);
    panels.sheet(right, &storage);
    app.page_rows = panels.scrolled(upper, &sheets::managers(observation.status(), &filter), &mut app.position);
}

pub(crate) fn messages(panels: &mut Panels, area: Rect, app: &mut App) {
    let (status, filter) = (app.observation.status(), app.filter());
    let [left, right] = Layout::horizontal([Fill(1); 2]).spacing(panels.gap()).areas(area);
    let mut positions = [app.position; 2];
    panels.scrolled(left, &sheets::messages("sent", &status.sent, &filter), &mut positions[0]);
    app.page_rows = panels.scrolled(right, &sheets::messages("received", &status.received, &filter), &mut positions[1]);
    app.position = positions[0].max(positions[1]);
}

pub(crate) fn failures(panels: &mut Panels, area: Rect, app: &mut App) {
    let groups = group_failures(&app.observation.status().failures, &app.filter());
    if let (Mode::Traceback(first), Some(group)) = (&mut app.mode, groups.get(app.position)) {
        app.page_rows = traceback(panels, area, group.latest, "enter closes", first);
        return;
    }
    if let Mode::Traceback(_) = app.mode {
        app.mode = Mode::Browsing;
    }
    let sheet = sheets::failures(&app.observation, &groups).or_say("no task has failed");
    let list_height = Length(panels.height_for(sheet.height(), area.height / 3));
    let [list, detail] = Layout::vertical([list_height, Fill(1)]).areas(area);
    app.page_rows = panels.selectable(list, &sheet, &mut app.position);
    if let Some(group) = groups.get(app.position) {
        traceback(panels, detail, group.latest, "enter opens", &mut { usize::MAX });
    }
}

/// Shows lines from `first`, which it holds to what exists. Gives the number of lines that fit.
fn traceback(panels: &mut Panels, area: Rect, failure: &Failure, note: &str, first: &mut usize) -> usize {
    let place = if failure.worker.is_empty() { String::new() } else { format!(" on {}", failure.worker) };
    let inside = panels.panel(area, &printable(&format!("{}{place}", failure.function)), note);
    let mut lines = Vec::new();
    for line in failure.text.lines().map(|line| printable(&line.replace('\t', "    "))) {
        let mut rest = &line[..];
        loop {
            let piece: String = within(rest.chars(), inside.width.max(2).into()).collect();
            rest = &rest[piece.len()..];
            let ended = rest.is_empty() || piece.is_empty();
            lines.push(piece);
            if ended {
                break;
            }
        }
    }
    *first = (*first).min(lines.len().saturating_sub(inside.height.into()));
    panels.frame.render_widget(Text::from_iter(lines.split_off(*first)), inside);
    inside.height.into()
}

pub(crate) fn help(panels: &mut Panels, area: Rect) {
    let general = [
        ("1-7 tab ← →", "turn to a page"),
        ("↑ ↓ j k", "scroll by a row"),
        ("pgup pgdn", "scroll by a screen"),
        ("home end g G", "go to either end"),
        ("/", "filter the tables"),
        ("esc", "clear the filter"),
        ("enter", "open a traceback"),
        ("p space", "pause"),
        ("ctrl-z", "suspend"),
        ("q ctrl-c", "quit"),
    ];
    let columns = |width| [Column::fixed("", width), Column::text("", 1)];
    let keys = Sheet::new("keys", columns(13), general, |(key, effect)| vec![cell(*key), cell(*effect)]);
    let sorts = Sheet::new("sort workers; again reverses", columns(2), SORT_KEYS, |key| vec![cell(key.0), cell(key.1)]);
    let [left, right] = Layout::horizontal([Fill(1); 2]).spacing(panels.gap()).areas(area);
    panels.sheet(left, &keys);
    panels.sheet(right, &sorts);
}
