//! The forms for pipes and scripts: a plain snapshot of every table in full, and JSON.

use std::io;

use ratatui::{layout::Alignment, text::Line};
use scaler_monitor::{Filter, Observation, Verdict, WorkerOrder, group_failures, short_duration};
use scaler_protocol::{Address, Status};

use crate::{apps, sheet::Sheet, sheets};

/// The width for which progress bars are sized.
const WIDTH: u16 = 80;

/// Everything that the pages show, with no escape sequences and nothing cut short.
pub fn snapshot(address: &Address, observation: &Observation) -> String {
    let (status, all) = (observation.status(), &Filter::default());
    let groups = group_failures(&status.failures, all);
    let sheets = [
        sheets::scheduler(status),
        sheets::tasks(status),
        sheets::waits(status),
        sheets::functions(observation, all, WIDTH),
        sheets::graphs(status, all, WIDTH),
        sheets::failures(observation, &groups),
        apps::apps(status, all),
        apps::pools(status, all),
        apps::calls(status),
        apps::collections(status, all),
        sheets::storage(status),
        sheets::messages("sent", &status.sent, all),
        sheets::messages("received", &status.received, all),
        sheets::managers(status, all),
        sheets::workers(status, all, WorkerOrder::Name, false),
    ];
    let (Verdict { activity, detail }, uptime) = (Verdict::of(observation), short_duration(observation.age_seconds(0)));
    let heading = format!("{address}, up {uptime}\n{activity:?}: {detail}\n");
    sheets.iter().fold(heading, |text, sheet| format!("{text}\n{}\n{}", sheet.title, aligned(sheet)))
}

fn aligned(sheet: &Sheet) -> String {
    if sheet.len == 0 {
        return format!("  {}\n", sheet.when_empty);
    }
    let titles = sheet.has_titles().then(|| sheet.columns.iter().map(|column| Line::from(&*column.title)).collect());
    let rows: Vec<Vec<Line>> = titles.into_iter().chain((0..sheet.len).map(|index| sheet.row(index))).collect();
    let width_of = |column: usize| rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..sheet.columns.len()).map(width_of));
    let line = |row: &Vec<Line>| {
        let cells = row.iter().zip(&widths).zip(&sheet.columns).map(|((cell, width), column)| {
            let padding = " ".repeat(width - cell.width());
            if column.alignment == Alignment::Right {
                format!("  {padding}{cell}")
            } else {
                format!("  {cell}{padding}")
            }
        });
        format!("{}\n", String::from_iter(cells).trim_end())
    };
    rows.iter().map(line).collect()
}

/// JSON escapes only the first 32 control characters, and a terminal obeys some of the others.
pub(crate) fn json(status: &Status) -> io::Result<String> {
    let text = serde_json::to_string(status)?;
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            _ if character.is_control() => safe.push_str(&format!("\\u{:04x}", u32::from(character))),
            _ => safe.push(character),
        }
    }
    Ok(safe)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_holds_no_control_character_and_keeps_its_meaning() {
        let status = Status { instance: "\x1b[2J\u{9b}2J".into(), ..Status::default() };
        let text = json(&status).unwrap();
        assert!(!text.contains(char::is_control));
        assert_eq!(serde_json::from_str::<serde_json::Value>(&text).unwrap()["instance"], status.instance);
    }
}
