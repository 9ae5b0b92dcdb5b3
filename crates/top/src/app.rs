//! What the screen shows, and how keys and reports change it.

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use scaler_monitor::{FeedEvent, Filter, Observation, WorkerOrder};
use scaler_protocol::{Address, limits::NAME_BYTES};

/// Each key that sorts the workers, with the title of its column.
pub(crate) const SORT_KEYS: [(char, &str, WorkerOrder); 9] = [
    ('n', "worker", WorkerOrder::Name),
    ('c', "cpu", WorkerOrder::Cpu),
    ('m', "rss", WorkerOrder::Rss),
    ('f', "free", WorkerOrder::Free),
    ('w', "sent", WorkerOrder::Sent),
    ('d', "queued", WorkerOrder::Queued),
    ('t', "done", WorkerOrder::Finished),
    ('C', "agt_cpu", WorkerOrder::AgentCpu),
    ('M', "agt_rss", WorkerOrder::AgentRss),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Page {
    Overview,
    Workers,
    Functions,
    Managers,
    Failures,
    Messages,
    Apps,
}

impl Page {
    pub const ALL: [Self; 7] =
        [Self::Overview, Self::Workers, Self::Functions, Self::Managers, Self::Failures, Self::Messages, Self::Apps];
}

/// What has the keyboard.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    Browsing,
    Filtering,
    Help,
    /// One failure's traceback fills the page, scrolled down by this many lines.
    Traceback(usize),
}

/// What a key asks of the terminal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Quit,
    Suspend,
}

/// The whole state of the screen.
pub struct App {
    pub colour: bool,
    pub(crate) address: Address,
    pub(crate) observation: Observation,
    /// Why the connection is down, if it is.
    pub(crate) outage: Option<String>,
    pub(crate) paused: bool,
    pub(crate) page: Page,
    pub(crate) mode: Mode,
    pub(crate) filter_text: String,
    pub(crate) order: WorkerOrder,
    pub(crate) reversed: bool,
    /// The first row of the page's main table, or the selected failure. Drawing holds it to what exists.
    pub(crate) position: usize,
    /// How many rows were last drawn, which is how far a page key moves.
    pub(crate) page_rows: usize,
}

impl App {
    pub fn new(address: Address, observation: Observation) -> Self {
        Self {
            colour: true,
            address,
            observation,
            outage: None,
            paused: false,
            page: Page::Overview,
            mode: Mode::Browsing,
            filter_text: String::new(),
            order: WorkerOrder::Cpu,
            reversed: false,
            position: 0,
            page_rows: 1,
        }
    }

    pub fn on_feed(&mut self, event: FeedEvent) {
        match event {
            FeedEvent::Down(error) => self.outage = error.to_string().lines().next().map(str::to_owned),
            FeedEvent::Report(status) => {
                self.outage = None;
                if !self.is_frozen() {
                    self.observation.observe(*status);
                }
            }
        }
    }

    pub fn on_key(&mut self, key: KeyEvent) -> Option<Request> {
        if key.modifiers.contains(KeyModifiers::CONTROL) {
            return match key.code {
                KeyCode::Char('c') => Some(Request::Quit),
                KeyCode::Char('z') => Some(Request::Suspend),
                _ => None,
            };
        }
        match (self.mode, key.code) {
            (Mode::Filtering, code) => self.edit_filter(code),
            (_, KeyCode::Char('q')) => return Some(Request::Quit),
            (Mode::Help, _) | (Mode::Traceback(_), KeyCode::Esc | KeyCode::Enter) => self.mode = Mode::Browsing,
            (Mode::Traceback(line), code) => self.mode = Mode::Traceback(self.moved(line, code)),
            (Mode::Browsing, code) => self.browse(code),
        }
        None
    }

    pub(crate) fn filter(&self) -> Filter {
        Filter::new(&self.filter_text)
    }

    /// A traceback must not change while it is being read.
    pub(crate) fn is_frozen(&self) -> bool {
        self.paused || matches!(self.mode, Mode::Traceback(_))
    }

    fn browse(&mut self, code: KeyCode) {
        let (page, pages) = (self.page as usize, Page::ALL.len());
        match code {
            KeyCode::Char(digit @ '1'..='7') => self.turn_to(digit as usize - '1' as usize),
            KeyCode::Tab | KeyCode::Right => self.turn_to((page + 1) % pages),
            KeyCode::BackTab | KeyCode::Left => self.turn_to((page + pages - 1) % pages),
            KeyCode::Char('/') => self.mode = Mode::Filtering,
            KeyCode::Char('?' | 'h') => self.mode = Mode::Help,
            KeyCode::Char('p' | ' ') => self.paused = !self.paused,
            KeyCode::Enter if self.page == Page::Failures => self.mode = Mode::Traceback(0),
            KeyCode::Esc => self.filter_text.clear(),
            code => match SORT_KEYS.iter().find(|(key, ..)| code == KeyCode::Char(*key)) {
                Some(&(.., order)) => self.sort_by(order),
                None => self.position = self.moved(self.position, code),
            },
        }
    }

    fn turn_to(&mut self, page: usize) {
        (self.page, self.position) = (Page::ALL[page], 0);
    }

    fn sort_by(&mut self, order: WorkerOrder) {
        self.reversed = order == self.order && !self.reversed;
        (self.order, self.position) = (order, 0);
    }

    fn moved(&self, position: usize, code: KeyCode) -> usize {
        match code {
            KeyCode::Up | KeyCode::Char('k') => position.saturating_sub(1),
            KeyCode::Down | KeyCode::Char('j') => position.saturating_add(1),
            KeyCode::PageUp => position.saturating_sub(self.page_rows),
            KeyCode::PageDown => position.saturating_add(self.page_rows),
            KeyCode::Home | KeyCode::Char('g') => 0,
            KeyCode::End | KeyCode::Char('G') => usize::MAX,
            _ => position,
        }
    }

    fn edit_filter(&mut self, code: KeyCode) {
        match code {
            KeyCode::Char(character) if self.filter_text.len() < NAME_BYTES => self.filter_text.push(character),
            KeyCode::Backspace => drop(self.filter_text.pop()),
            KeyCode::Enter => self.mode = Mode::Browsing,
            KeyCode::Esc => (self.filter_text, self.mode) = (String::new(), Mode::Browsing),
            _ => {}
        }
        self.position = 0;
    }
}
