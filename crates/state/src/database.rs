//! The file: its format, and the checks that come before anything is written to it.

use std::{
    fs::{self, DirBuilder, File},
    io,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use rusqlite::{Connection, OpenFlags, OptionalExtension};
use scaler_protocol::{ClientId, random_u64};

use crate::{apps, calls, chunks, code, dicts, lock::DirectoryLock, objects, queues, receipts, secrets, volumes};

const FILE: &str = "state.db";
/// The content of volumes in a larger file is not checked at the start. Each read of it checks its hash.
const WHOLLY_CHECKED_BYTES: i64 = 256 << 20;
const SHRINKING_PAGES: i64 = 1 << 16;
/// "Sclr", in the file's header.
const APPLICATION_ID: i32 = 0x5363_6c72;
/// Step N takes format N to format N + 1, and the format is the file's `user_version`. A released step never changes.
const MIGRATIONS: &[&[&str]] = &[&[
    "CREATE TABLE store (id INTEGER NOT NULL) STRICT;",
    receipts::TABLES,
    objects::TABLES,
    queues::TABLES,
    dicts::TABLES,
    code::TABLES,
    calls::TABLES,
    apps::TABLES,
    secrets::TABLES,
    chunks::TABLES,
    volumes::TABLES,
]];

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot use {0} for state: {1}\n  hint: give --state-dir a directory that this user can write to")]
    Unusable(PathBuf, io::Error),
    #[error("another scheduler is using {0}\n  hint: stop it, or give this one its own --state-dir")]
    InUse(PathBuf),
    #[error("a scheduler on {1} is using {0}\n  hint: stop it, or give this one its own --state-dir")]
    InUseElsewhere(PathBuf, String),
    #[error(
        "a scheduler on {host} may be using this state directory, and the file system does not share its lock\n  hint: \
         stop it, or give this one its own --state-dir; if it has crashed, remove {record}"
    )]
    Claimed { host: String, record: PathBuf },
    #[error(
        "{0} is corrupt, or is not a scheduler's state: {1}\n  hint: it has not been touched; restore a backup, or \
         move it away to start empty"
    )]
    Corrupt(PathBuf, String),
    #[error(
        "{0} has format {1}, and this version reads up to {own}\n  hint: it has not been touched; upgrade scaler-rs",
        own = MIGRATIONS.len()
    )]
    Newer(PathBuf, usize),
}

pub(crate) struct Database {
    pub connection: Connection,
    /// Random, and the same for as long as the file lasts. It is in each call's id, and is the spawner's.
    pub id: ClientId,
    /// It is dropped after the connection.
    lock: Option<DirectoryLock>,
}

impl Database {
    pub fn in_memory() -> rusqlite::Result<Self> {
        Self::over(Connection::open_in_memory()?, None)
    }

    pub fn is_on_disk(&self) -> bool {
        self.lock.is_some()
    }

    pub fn open(directory: &Path) -> Result<Self, OpenError> {
        let unusable = |error| OpenError::Unusable(directory.into(), error);
        DirBuilder::new().recursive(true).mode(0o700).create(directory).map_err(unusable)?;
        let lock = DirectoryLock::acquire(directory)?;
        let path = std::path::absolute(directory.join(FILE)).map_err(unusable)?;
        if path.exists() {
            File::options().read(true).write(true).open(&path).map_err(unusable)?;
            check(&path)?;
        } else if log_of(&path).exists() {
            return Err(OpenError::Corrupt(log_of(&path), format!("there is no {FILE} beside it")));
        } else {
            create(&path, &lock).map_err(unusable)?;
        }
        let open = || {
            let connection = Connection::open(&path)?;
            connection.execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216;",
            )?;
            Self::over(connection, Some(lock))
        };
        open().map_err(|error| unusable(io::Error::other(error)))
    }

    fn over(mut connection: Connection, lock: Option<DirectoryLock>) -> rusqlite::Result<Self> {
        migrate(&mut connection)?;
        connection
            .execute_batch("PRAGMA foreign_keys = ON; PRAGMA cache_size = -16384; PRAGMA temp_store = MEMORY;")?;
        connection.set_prepared_statement_cache_capacity(256);
        let id: i64 = connection.query_row("SELECT id FROM store", [], |row| row.get(0))?;
        Ok(Self { connection, id: ClientId(id as u64), lock })
    }
}

fn log_of(path: &Path) -> PathBuf {
    path.with_extension("db-wal")
}

fn migrate(connection: &mut Connection) -> rusqlite::Result<()> {
    let format: usize = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    for (step, statements) in MIGRATIONS.iter().enumerate().skip(format) {
        let transaction = connection.transaction()?;
        statements.iter().try_for_each(|statement| transaction.execute_batch(statement))?;
        if step == 0 {
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.execute("INSERT INTO store VALUES (?)", [random_u64() as i64])?;
        }
        transaction.pragma_update(None, "user_version", step + 1)?;
        transaction.commit()?;
    }
    Ok(())
}

/// The file appears whole or not at all, so an empty one is never ours.
fn create(path: &Path, lock: &DirectoryLock) -> io::Result<()> {
    let draft = path.with_extension("new");
    let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    let mut connection = Connection::open(&draft).map_err(io::Error::other)?;
    connection
        .execute_batch("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;")
        .map_err(io::Error::other)?;
    migrate(&mut connection).map_err(io::Error::other)?;
    drop(connection);
    file.sync_all()?;
    fs::rename(draft, path)?;
    lock.sync_directory()
}

/// Reads the file through, and writes nothing.
fn check(path: &Path) -> Result<(), OpenError> {
    let corrupt = |cause: String| OpenError::Corrupt(path.into(), cause);
    let escaped: String = path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}")).collect();
    // Even a reader creates a log and its index, unless it is told that there is none to read.
    let uri = format!("file:{escaped}?{}", if log_of(path).exists() { "mode=ro" } else { "immutable=1" });
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags(uri, flags).map_err(|error| corrupt(error.to_string()))?;
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
    let (application, format) = number("application_id")
        .and_then(|id| Ok((id, number("user_version")?)))
        .map_err(|e| corrupt(e.to_string()))?;
    if application != i64::from(APPLICATION_ID) || format < 1 {
        return Err(corrupt("it lacks our mark".into()));
    }
    if format as usize > MIGRATIONS.len() {
        return Err(OpenError::Newer(path.into(), format as usize));
    }
    let verdict = || {
        let is_small = number("page_count")?.saturating_mul(number("page_size")?) <= WHOLLY_CHECKED_BYTES;
        let all = "SELECT quick_check FROM pragma_quick_check WHERE quick_check != 'ok'";
        let most = "SELECT quick_check FROM sqlite_schema AS one, pragma_quick_check(one.name)
                    WHERE type = 'table' AND name != 'chunk_data' AND quick_check != 'ok'";
        connection.query_row(if is_small { all } else { most }, [], |row| row.get::<_, String>(0)).optional()
    };
    match verdict() {
        Ok(None) => Ok(()),
        Ok(Some(verdict)) => Err(corrupt(verdict.lines().take(2).collect::<Vec<_>>().join(" "))),
        Err(error) => Err(corrupt(error.to_string())),
    }
}

/// Gives some of the file's unused pages back to the disk.
pub(crate) fn shrink(connection: &Connection) -> rusqlite::Result<()> {
    connection.pragma(None, "incremental_vacuum", SHRINKING_PAGES, |_| Ok(()))
}
