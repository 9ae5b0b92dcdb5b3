//! What the screens look like, and what the keys do to them.

use crossterm::event::{KeyCode, KeyEvent};
use insta::assert_snapshot;
use ratatui::{Terminal, backend::TestBackend, buffer::Buffer, style::Color};
use scaler_monitor::{FeedEvent, Observation, Simulation};
use scaler_protocol::{Address, Count, Status, TaskCounts};
use scaler_top::{App, Request, draw, snapshot};
use scaler_transport::LinkError;

const HOSTILE: &str = "\x1b[2J\n\u{9b}\u{202e}名";

struct Screen {
    app: App,
    terminal: Terminal<TestBackend>,
}

impl Screen {
    fn new(width: u16, height: u16, observation: Observation) -> Self {
        Self {
            app: App::new(address(), observation),
            terminal: Terminal::new(TestBackend::new(width, height)).unwrap(),
        }
    }

    fn busy(width: u16, height: u16) -> Self {
        Self::new(width, height, Simulation::new(20).observed_for(30))
    }

    fn press(&mut self, code: KeyCode) -> &mut Self {
        self.buffer();
        assert_eq!(self.app.on_key(code.into()), None);
        self
    }

    fn type_in(&mut self, keys: &str) -> &mut Self {
        keys.chars().fold(self, |screen, key| screen.press(KeyCode::Char(key)))
    }

    fn buffer(&mut self) -> Buffer {
        self.terminal.draw(|frame| draw(frame, &mut self.app)).unwrap().buffer.clone()
    }

    fn text(&mut self) -> String {
        let buffer = self.buffer();
        let lines = buffer.content.chunks(buffer.area.width.max(1).into());
        lines.map(|line| format!("{}\n", String::from_iter(line.iter().map(|cell| cell.symbol())).trim_end())).collect()
    }

    /// The name in the first row of the workers' page.
    fn first_worker(&mut self) -> String {
        self.text().lines().nth(4).unwrap().split(' ').next().unwrap().into()
    }
}

fn address() -> Address {
    "tcp://127.0.0.1:2347".parse().unwrap()
}

fn observed(status: Status) -> Observation {
    let mut observation = Observation::default();
    observation.observe(status);
    observation
}

fn hostile() -> Observation {
    let mut status = Simulation::new(2).observed_for(7).status().clone();
    let Status { functions, workers, managers, failures, graphs, waits, events, sent, pools, durable, .. } =
        &mut status;
    let ([worker, ..], [manager], [failure]) = (&mut workers[..], &mut managers[..], &mut failures[..]) else {
        panic!()
    };
    let listed =
        [&mut functions[0].name, &mut graphs[0].name, &mut waits[0].name, &mut events[0].text, &mut sent[0].name];
    let of_workers =
        [&mut worker.name, &mut worker.function, &mut manager.name, &mut manager.host, &mut manager.problem];
    let of_failures = [&mut failure.function, &mut failure.worker, &mut failure.text];
    let [model, report] = &mut pools[..] else { panic!() };
    let of_apps = [&mut model.name, &mut report.problem, &mut durable.apps[0].name, &mut durable.queues[0].name];
    listed.into_iter().chain(of_apps).chain(of_workers).chain(of_failures).for_each(|text| *text = HOSTILE.into());
    observed(status)
}

#[test]
fn every_page_fits_the_smallest_terminal() {
    let pages = ["overview", "workers", "functions", "managers", "failures", "messages", "apps", "help"];
    for (name, key) in pages.into_iter().zip(["1", "2", "3", "4", "5", "6", "7", "?"]) {
        assert_snapshot!(name, Screen::busy(80, 24).type_in(key).text());
    }
}

#[test]
fn a_large_terminal_adds_messages_and_managers() {
    assert_snapshot!(Screen::busy(150, 42).text());
}

#[test]
fn an_empty_cluster_says_what_to_do() {
    assert_snapshot!(Screen::new(80, 24, observed(Status::default())).text());
}

#[test]
fn the_plain_snapshot_has_every_table() {
    assert_snapshot!(snapshot(&address(), &Simulation::new(3).observed_for(8)));
}

#[test]
fn a_stuck_cluster_says_why_in_its_headline() {
    let tasks = TaskCounts { queued: 3, ..TaskCounts::default() };
    let waits = vec![Count { name: "no worker has the capabilities gpu".into(), count: 3 }];
    let text = Screen::new(80, 24, observed(Status { tasks, waits, ..Status::default() })).text();
    assert!(text.contains("Waiting  3 to go · no worker has the capabilities gpu"), "{text}");
}

#[test]
fn an_outage_shows_until_the_next_report() {
    let mut screen = Screen::busy(80, 24);
    screen.app.on_feed(FeedEvent::Down(LinkError::Closed));
    assert!(screen.text().contains("Disconnected  reconnecting · the connection closed"));

    screen.app.on_feed(FeedEvent::Report(Box::default()));
    assert!(screen.text().contains("Idle"));
}

#[test]
fn a_paused_screen_ignores_reports() {
    let mut screen = Screen::busy(80, 24);
    let paused = screen.type_in("p").text();
    screen.app.on_feed(FeedEvent::Report(Box::default()));
    assert_eq!(screen.text(), paused);
}

#[test]
fn ten_thousand_workers_sort_scroll_and_filter() {
    let mut screen = Screen::new(80, 24, Simulation::new(10_000).observed_for(2));
    assert_eq!(screen.type_in("2n").first_worker(), "node-1/0");
    assert_eq!(screen.press(KeyCode::Down).first_worker(), "node-1/1");
    assert!(screen.press(KeyCode::PageDown).text().contains("21-39 of 10,000"));
    assert!(screen.press(KeyCode::End).press(KeyCode::Up).text().contains("9,981-9,999 of 10,000"));
    assert_eq!(screen.type_in("n").first_worker(), "node-1250/7");
    assert_eq!(screen.type_in("/NODE-77/").first_worker(), "node-77/7");
    assert!(screen.press(KeyCode::Esc).text().contains("of 10,000"));
}

#[test]
fn q_quits_except_in_a_filter() {
    let mut screen = Screen::busy(80, 24);
    screen.type_in("/q").press(KeyCode::Enter);
    assert_eq!(screen.app.on_key(KeyEvent::from(KeyCode::Char('q'))), Some(Request::Quit));
}

#[test]
fn a_long_traceback_shows_its_end_and_opens_at_its_start() {
    let mut status = Simulation::new(2).observed_for(7).status().clone();
    status.failures[0].text = (0..100).map(|line| format!("  frame <{line}>\n")).collect();
    let mut screen = Screen::new(80, 24, observed(status));
    assert!(screen.type_in("5").text().contains("  frame <98>"));

    let opened = screen.press(KeyCode::Enter).text();
    assert!(opened.contains("frame <0>") && !opened.contains("frame <98>"));
    assert!(screen.press(KeyCode::End).text().contains("frame <98>"));
}

#[test]
fn without_colour_no_cell_has_any() {
    let is_plain =
        |buffer: Buffer| buffer.content.iter().all(|cell| (cell.fg, cell.bg) == (Color::Reset, Color::Reset));
    let mut screen = Screen::busy(150, 42);
    assert!(!is_plain(screen.buffer()));
    screen.app.colour = false;
    assert!(is_plain(screen.buffer()));
}

#[test]
fn escape_sequences_in_users_text_stay_text() {
    let pages = ["1", "2", "3", "4", "5", "6", "7"].map(|page| Screen::new(200, 50, hostile()).type_in(page).text());
    for text in pages.into_iter().chain([snapshot(&address(), &hostile())]) {
        assert!(text.contains(r"\u{1b}[2J\n\u{9b}\u{202e}名"), "{text}");
        assert!(!text.contains(['\x1b', '\u{9b}', '\u{202e}']), "{text}");
    }
}

#[test]
fn a_terminal_of_any_size_keeps_its_verdict_and_does_not_panic() {
    for (width, height) in [0, 1, 2, 13, 40, 100].into_iter().flat_map(|w| [0, 1, 3, 9, 33].map(|h| (w, h))) {
        let mut screen = Screen::new(width, height, hostile());
        let text = screen.type_in("123467?15G").press(KeyCode::Enter).type_in("G").press(KeyCode::Esc).text();
        assert_eq!(text.contains("Working"), width >= 13 && height >= 3, "{width} by {height}:\n{text}");
    }
}
