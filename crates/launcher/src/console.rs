//! Merges the output of every process into the launcher's, whole lines at a time, each marked with its source.
//!
//! A thread does the writing, so a reader that stalls holds up the components' output but never their supervision.

use std::{
    io::{self, Write},
    thread,
    time::Duration,
};

use scaler_config::{LogFormat, LogLevel};
use scaler_protocol::printable;
use serde_json::{Map, Value};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader},
    sync::{
        mpsc::{self, error::TrySendError},
        oneshot,
    },
    time::timeout,
};

use crate::plan::{LAUNCHER, Member, Plan};

/// A longer line is cut into several.
const LINE_BYTES: u64 = 64 << 10;
/// How many lines may wait to be written.
const QUEUED_LINES: usize = 256;
/// How long the last lines may take to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub enum Stream {
    Output,
    Errors,
}

enum Job {
    Write(Stream, String),
    Confirm(oneshot::Sender<()>),
}

pub struct Console {
    launcher: Voice,
}

/// The way to the console for one process.
pub struct Voice {
    prefix: Prefix,
    jobs: mpsc::Sender<Job>,
}

struct Prefix {
    name: String,
    width: usize,
    format: LogFormat,
}

impl Console {
    pub fn open(plan: &Plan) -> io::Result<Self> {
        let (jobs, mut queue) = mpsc::channel(QUEUED_LINES);
        thread::Builder::new().name("console".into()).spawn(move || {
            // A closed pipe or a full disk loses lines, and must not stop the cluster.
            while let Some(job) = queue.blocking_recv() {
                match job {
                    Job::Write(Stream::Output, line) => drop(io::stdout().write_all(line.as_bytes())),
                    Job::Write(Stream::Errors, line) => drop(io::stderr().write_all(line.as_bytes())),
                    Job::Confirm(written) => drop(written.send(())),
                }
            }
        })?;
        let prefix = Prefix { name: LAUNCHER.into(), width: plan.name_width(), format: plan.log_format() };
        Ok(Self { launcher: Voice { prefix, jobs } })
    }

    pub fn voice(&self, member: &Member) -> Voice {
        let prefix = Prefix { name: member.name.clone(), width: self.launcher.prefix.width, format: member.log_format };
        Voice { prefix, jobs: self.launcher.jobs.clone() }
    }

    /// Logs an event of the launcher's own. Errors go to standard error.
    pub fn note(&self, level: LogLevel, message: &str) {
        let stream = if level >= LogLevel::Error { Stream::Errors } else { Stream::Output };
        self.say(stream, &self.launcher.prefix.format.line(level, "launcher", message));
    }

    /// Shows a line for people to copy from: in text, it has no time or level.
    pub fn show(&self, line: &str) {
        match self.launcher.prefix.format {
            LogFormat::Text => self.say(Stream::Output, &format!("  {line}")),
            LogFormat::Json => self.note(LogLevel::Info, line.trim()),
        }
    }

    /// Waits until what has been said is written, unless the reader has stalled.
    pub async fn flush(self) {
        let (confirm, written) = oneshot::channel();
        self.queue(Job::Confirm(confirm));
        let _ = timeout(FLUSH_TIMEOUT, written).await;
    }

    fn say(&self, stream: Stream, line: &str) {
        self.queue(Job::Write(stream, self.launcher.prefix.mark(line)));
    }

    fn queue(&self, job: Job) {
        if let Err(TrySendError::Full(job)) = self.launcher.jobs.try_send(job) {
            let jobs = self.launcher.jobs.clone();
            tokio::spawn(async move { jobs.send(job).await });
        }
    }
}

impl Voice {
    /// Passes on each line of a pipe until it closes.
    pub async fn relay(self, pipe: impl AsyncRead + Unpin, stream: Stream) {
        let (mut pipe, mut line) = (BufReader::new(pipe), Vec::new());
        while let Ok(1..) = (&mut pipe).take(LINE_BYTES).read_until(b'\n', &mut line).await {
            let _ = self.jobs.send(Job::Write(stream, self.prefix.mark(&String::from_utf8_lossy(&line)))).await;
            line.clear();
        }
    }
}

impl Prefix {
    /// In JSON the mark is a field, and a line that is not an object, such as a task's `print`, becomes a message.
    fn mark(&self, line: &str) -> String {
        let Self { name, width, format } = self;
        let line = line.trim_end_matches(['\r', '\n']);
        if *format == LogFormat::Text {
            let cells: Vec<_> = line.split('\t').map(printable).collect();
            return format!("{name:width$} | {}\n", cells.join("\t"));
        }
        let is_event = printable(line) == line
            && serde_json::from_str::<Map<_, _>>(line)
                .is_ok_and(|event| event.contains_key("component") && !event.contains_key("process"));
        let event = if is_event { format!("{line}\n") } else { format.line(LogLevel::Info, "output", line) };
        event.replacen('{', &format!("{{\"process\":{},", Value::from(name.as_str())), 1)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn prefix(format: LogFormat) -> Prefix {
        Prefix { name: "gpu".into(), width: 5, format }
    }

    #[test]
    fn a_task_s_output_cannot_steer_the_terminal_or_hide_its_prefix() {
        assert_eq!(prefix(LogFormat::Text).mark("a\tb\x1b[2J\rc\r\n"), "gpu   | a\tb\\u{1b}[2J\\rc\n");
    }

    #[test]
    fn a_json_event_gains_the_name_of_its_process() {
        let marked = prefix(LogFormat::Json).mark("{\"component\":\"manager\",\"message\":\"{}\"}\n");
        assert_eq!(marked, "{\"process\":\"gpu\",\"component\":\"manager\",\"message\":\"{}\"}\n");
    }

    #[test]
    fn any_other_line_becomes_the_message_of_a_json_event() {
        for line in ["plain", "", "{}", "[1]", "{\"component\":", "{\"component\":1,\"process\":\"scheduler\"}"] {
            let event: Value = serde_json::from_str(&prefix(LogFormat::Json).mark(line)).unwrap();
            assert_eq!((&event["process"], &event["message"]), (&json!("gpu"), &json!(line)));
        }
    }

    #[tokio::test]
    async fn an_endless_line_and_an_unfinished_one_both_arrive() {
        let (jobs, mut queue) = mpsc::channel(QUEUED_LINES);
        let output = [&[b'x'; LINE_BYTES as usize + 1][..], b"\nlast\xff"].concat();

        Voice { prefix: prefix(LogFormat::Text), jobs }.relay(&output[..], Stream::Output).await;

        let mut lines = Vec::new();
        while let Some(Job::Write(_, line)) = queue.recv().await {
            lines.push(line);
        }
        assert_eq!(lines[0].matches('x').count() as u64, LINE_BYTES);
        assert_eq!(lines[1..], ["gpu   | x\n", "gpu   | last\u{fffd}\n"]);
    }
}
