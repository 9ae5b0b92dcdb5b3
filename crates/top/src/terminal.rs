//! Takes over the terminal, runs the event loop, and gives the terminal back however that ends.

use std::{
    io::{self, Stdout},
    mem::ManuallyDrop,
    panic, thread,
};

use crossterm::{
    cursor,
    event::{self, Event},
    execute,
    terminal::{EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode},
};
use futures::future::select_all;
use ratatui::{Terminal, backend::CrosstermBackend};
use rustix::process::{Signal, kill_current_process_group};
use scaler_monitor::Feed;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

use crate::{App, Request, draw};

/// How many waiting keys are applied before the next frame, so that a held key never outruns the screen.
const KEYS_PER_FRAME: usize = 256;

pub(crate) async fn interact(mut app: App, feed: &mut Feed) -> io::Result<()> {
    let fatal = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup(), SignalKind::quit()];
    let mut signals = fatal.into_iter().map(signal).collect::<io::Result<Vec<_>>>()?;
    let report_panic = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        restore();
        report_panic(panic);
    }));
    let mut screen = Screen::open()?;
    let (mut input, mut events) = (read_input()?, Vec::new());
    loop {
        screen.0.draw(|frame| draw(frame, &mut app))?;
        tokio::select! {
            _ = select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv()))) => return Ok(()),
            event = feed.next() => {
                app.address.clone_from(feed.address());
                app.on_feed(event);
            }
            count = input.recv_many(&mut events, KEYS_PER_FRAME) => {
                if count == 0 {
                    return Ok(());
                }
                for event in events.drain(..) {
                    let Event::Key(key) = event? else { continue };
                    match app.on_key(key) {
                        Some(Request::Quit) => return Ok(()),
                        Some(Request::Suspend) => {
                            drop(screen);
                            kill_current_process_group(Signal::TSTP)?;
                            screen = Screen::open()?;
                        }
                        None => {}
                    }
                }
            }
        }
    }
}

/// Keys and resizes, from a thread that waits for them until the process ends.
fn read_input() -> io::Result<mpsc::Receiver<io::Result<Event>>> {
    let (sender, receiver) = mpsc::channel(KEYS_PER_FRAME);
    thread::Builder::new().name("input".into()).spawn(move || while sender.blocking_send(event::read()).is_ok() {})?;
    Ok(receiver)
}

/// The alternate screen in raw mode, until it is dropped. `Terminal`'s own `drop` panics once the terminal has hung
/// up, so it never runs.
struct Screen(ManuallyDrop<Terminal<CrosstermBackend<Stdout>>>);

impl Screen {
    fn open() -> io::Result<Self> {
        let screen = Self(ManuallyDrop::new(Terminal::new(CrosstermBackend::new(io::stdout()))?));
        enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen)?;
        Ok(screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        restore();
    }
}

/// Either step fails only if the terminal is gone, and then there is nothing to restore.
fn restore() {
    let _ = disable_raw_mode();
    let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
}
