//! Draws a whole screen: the tabs and the verdict above the page, and the keys below it.

use ratatui::{
    Frame,
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    style::{Color, Stylize},
    text::{Line, Span},
};
use scaler_monitor::{Activity, Verdict, short_duration};
use scaler_protocol::printable;

use crate::{
    App,
    app::{Mode, Page, SORT_KEYS},
    apps, overview, pages,
    panel::Panels,
};

/// Draws the screen, and holds the app's scroll position to what there is to show.
pub fn draw(frame: &mut Frame, app: &mut App) {
    let [top, headline, body, bottom] =
        Layout::vertical([Length(1), Length(1), Fill(1), Length(1)]).areas(frame.area());
    let panels = &mut Panels::new(frame, !app.filter_text.is_empty());
    match app.page {
        _ if app.mode == Mode::Help => pages::help(panels, body),
        Page::Overview => overview::draw(panels, body, app),
        Page::Workers => pages::workers(panels, body, app),
        Page::Functions => pages::functions(panels, body, app),
        Page::Managers => pages::managers(panels, body, app),
        Page::Failures => pages::failures(panels, body, app),
        Page::Messages => pages::messages(panels, body, app),
        Page::Apps => apps::draw(panels, body, app),
    }
    let uptime = short_duration(app.observation.age_seconds(0));
    both_ends(frame, top, tabs(app.page), format!("scheduler up {uptime}").dim());
    both_ends(frame, headline, verdict(app), app.address.to_string().dim());
    frame.render_widget(footer(app, bottom.width), bottom);
    if app.outage.is_some() {
        frame.buffer_mut().set_style(body, ratatui::style::Style::new().dim());
    }
    if !app.colour {
        frame.buffer_mut().content.iter_mut().for_each(|cell| (cell.fg, cell.bg) = (Color::Reset, Color::Reset));
    }
}

/// The right end gives way when they do not both fit.
fn both_ends(frame: &mut Frame, area: Rect, left: Line, right: Span) {
    if left.width() + right.width() < area.width.into() {
        frame.render_widget(right.into_right_aligned_line(), area);
    }
    frame.render_widget(left, area);
}

fn tabs(current: Page) -> Line<'static> {
    Line::from_iter(Page::ALL.into_iter().zip(1..).flat_map(|(page, digit)| {
        let (digit, name) = (format!(" {digit} "), format!("{page:?} ").to_lowercase());
        if page == current { [digit, name].map(|text| text.bold().reversed()) } else { [digit.blue(), name.into()] }
    }))
}

fn verdict(app: &App) -> Line<'static> {
    let Verdict { activity, detail } = Verdict::of(&app.observation);
    let (word, colour, detail) = match (&app.outage, activity) {
        (Some(cause), _) => ("Disconnected", Color::Red, format!("reconnecting · {}", printable(cause))),
        _ if app.is_frozen() => ("Paused", Color::Magenta, detail),
        (None, Activity::Idle) => ("Idle", Color::Blue, detail),
        (None, Activity::Working) => ("Working", Color::Green, detail),
        (None, Activity::Waiting) => ("Waiting", Color::Yellow, detail),
    };
    Line::from_iter([format!(" ● {word}  ").fg(colour).bold(), detail.bold()])
}

fn footer(app: &App, width: u16) -> Line<'static> {
    let hint = |key: &str, effect: &str| [format!(" {key}").blue().bold(), format!(" {effect} ").dim()];
    let filter = |cursor| [" /".blue().bold(), format!("{}{cursor} ", printable(&app.filter_text)).yellow()];
    let mut hints = match app.mode {
        Mode::Filtering => vec![filter("█"), hint("enter", "keep"), hint("esc", "clear")],
        Mode::Help => vec![hint("any key", "back"), hint("q", "quit")],
        Mode::Traceback(_) => vec![hint("↑↓", "scroll"), hint("esc", "back"), hint("q", "quit")],
        Mode::Browsing if app.filter_text.is_empty() => vec![hint("q", "quit"), hint("?", "help"), hint("/", "filter")],
        Mode::Browsing => vec![hint("q", "quit"), filter(""), hint("esc", "clear")],
    };
    if app.mode == Mode::Browsing && matches!(app.page, Page::Overview | Page::Workers) {
        hints.extend(SORT_KEYS.map(|(key, column, _)| hint(&key.to_string(), column)));
    }
    let fitting = hints.into_iter().enumerate().scan(0, |used, (index, hint)| {
        *used += hint.iter().map(Span::width).sum::<usize>();
        (index == 0 || *used <= usize::from(width) + 1).then_some(hint)
    });
    Line::from_iter(fitting.flatten())
}
