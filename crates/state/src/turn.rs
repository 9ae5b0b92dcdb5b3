//! What a verb works with: the open transaction, and what is to happen once that commits.
//!
//! A verb changes nothing but tables. So a transaction that fails can be tried again, in parts.

use rusqlite::{Connection, Params, Row, params, types::FromSql};
use scaler_protocol::{ClientId, Reply, Request};
use serde::Deserialize;
use serde_json::Value as Json;

use crate::{Settings, runner::Runner, waiting::Topic};

/// A reply that lists things stops after about this many bytes.
pub(crate) const PAGE_BYTES: usize = 4 << 20;

pub(crate) enum Answer {
    Done(Json, Vec<Vec<u8>>),
    /// The request is tried again when this is signalled. It must have changed nothing that it minds.
    Wait(Topic),
}

impl From<Json> for Answer {
    fn from(fields: Json) -> Self {
        Self::Done(fields, Vec::new())
    }
}

#[derive(Debug)]
pub(crate) enum Failure {
    /// The kind, which Python turns into an exception, and a sentence.
    Refused(&'static str, String),
    Database(rusqlite::Error),
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error)
    }
}

impl From<serde_json::Error> for Failure {
    fn from(error: serde_json::Error) -> Self {
        invalid(format!("malformed request: {error}"))
    }
}

impl Failure {
    pub fn into_reply(self, id: u64) -> Reply {
        let (refusal, fields) = match self {
            Self::Refused(kind, text) => (kind, text),
            Self::Database(error) if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseCorrupt) => {
                ("storage", format!("the scheduler's state is corrupt: {error}; restore its --state-dir from a backup"))
            }
            Self::Database(error) => (
                "storage",
                format!(
                    "the scheduler cannot write its state: {error}; nothing was changed, so free some space on the disk of its --state-dir and try again"
                ),
            ),
        };
        Reply { id, refusal: refusal.into(), fields, values: Vec::new() }
    }
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

pub(crate) fn not_found(text: String) -> Failure {
    Failure::Refused("not_found", text)
}

pub(crate) fn invalid(text: String) -> Failure {
    Failure::Refused("invalid", text)
}

pub(crate) fn past_limit(text: String) -> Failure {
    Failure::Refused("limit", text)
}

pub(crate) fn fields<'a, T: Deserialize<'a>>(request: &'a Request) -> Result<T> {
    Ok(serde_json::from_str(&request.fields)?)
}

/// What follows a commit, besides replies.
pub(crate) enum Effect {
    /// This lane of spawned calls has more.
    Spawned(i64),
    Cancelled(i64),
    AppChanged(String),
}

pub(crate) struct Turn<'a> {
    pub connection: &'a Connection,
    pub store: ClientId,
    pub is_on_disk: bool,
    pub settings: &'a Settings,
    pub runner: &'a Runner,
    /// Milliseconds since the epoch.
    pub now: i64,
    /// Who is asking.
    pub client: ClientId,
    /// False once a write has failed, so that a read does without the writes that it can.
    pub may_touch: bool,
    /// When something next expires or falls due.
    pub next_sweep: i64,
    pub signals: Vec<Topic>,
    pub effects: Vec<Effect>,
}

/// A row as a tuple.
pub(crate) trait Columns: Sized {
    fn of(row: &Row<'_>) -> rusqlite::Result<Self>;
}

macro_rules! columns {
    ($(($($column:ident)+))+) => {$(
        impl<$($column: FromSql),+> Columns for ($($column,)+) {
            fn of(row: &Row<'_>) -> rusqlite::Result<Self> {
                row.try_into()
            }
        }
    )+};
}

columns!((A) (A B) (A B C) (A B C D) (A B C D E) (A B C D E F));

impl Turn<'_> {
    /// Returns how many rows it changed.
    pub fn run(&self, sql: &str, parameters: impl Params) -> Result<usize> {
        Ok(self.connection.prepare_cached(sql)?.execute(parameters)?)
    }

    /// Returns the new row's id.
    pub fn insert(&self, sql: &str, parameters: impl Params) -> Result<i64> {
        Ok(self.connection.prepare_cached(sql)?.insert(parameters)?)
    }

    /// The first row, as a tuple.
    pub fn one<T: Columns>(&self, sql: &str, parameters: impl Params) -> Result<Option<T>> {
        Ok(self.page(sql, parameters, |_| PAGE_BYTES)?.pop())
    }

    pub fn all<T: Columns>(&self, sql: &str, parameters: impl Params) -> Result<Vec<T>> {
        self.page(sql, parameters, |_| 0)
    }

    /// The first rows, until their weights add up to [`PAGE_BYTES`].
    pub fn page<T: Columns>(&self, sql: &str, parameters: impl Params, weight: impl Fn(&T) -> usize) -> Result<Vec<T>> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let (mut rows, mut found, mut bytes) = (statement.query(parameters)?, Vec::new(), 0);
        while bytes < PAGE_BYTES
            && let Some(row) = rows.next()?
        {
            let item = T::of(row)?;
            bytes += weight(&item);
            found.push(item);
        }
        Ok(found)
    }

    /// The first column of the first row, or 0 if that is null or there is none.
    pub fn number(&self, sql: &str, parameters: impl Params) -> Result<i64> {
        Ok(self.one::<(Option<i64>,)>(sql, parameters)?.and_then(|(number,)| number).unwrap_or(0))
    }

    /// The time this long from now, at which there is then a sweep.
    pub fn deadline(&mut self, milliseconds: i64) -> i64 {
        let time = self.now.saturating_add(milliseconds);
        self.next_sweep = self.next_sweep.min(time);
        time
    }

    /// Has a sweep happen this long after the time that the query selects, if it selects one.
    pub fn sweep_after(&mut self, sql: &str, milliseconds: i64) -> Result<()> {
        if let Some((Some(time),)) = self.one::<(Option<i64>,)>(sql, params![])? {
            self.next_sweep = self.next_sweep.min(time.saturating_add(milliseconds));
        }
        Ok(())
    }
}

pub(crate) fn milliseconds(duration: std::time::Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}
