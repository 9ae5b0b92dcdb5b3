//! Keeps every other scheduler, on this machine or another, out of a state directory.
//!
//! Three things do so, and `python/scaler/_state/local_cluster.py` looks at each:
//!
//! - A lock on the directory, which is all that the first release takes. NFS keeps it to one machine.
//! - A lock on a file in it, which NFS takes on the server.
//! - A record of the owner, which decides where the file system is mounted so as to keep that lock local too.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use crate::OpenError;

/// It is never removed, since two schedulers could then lock different files of this name.
const LOCK_FILE: &str = "state.lock";
const OWNER_FILE: &str = "state.owner";

#[derive(Deserialize, Serialize)]
struct Owner {
    host: String,
    /// Whether other machines see its lock on the file.
    lock_is_shared: bool,
}

impl Owner {
    fn read(path: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(path).ok()?).ok()
    }

    /// Of two machines that do this at once, one fails.
    fn write_new(&self, path: &Path) -> io::Result<()> {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        let written = file.write_all(&serde_json::to_vec(self)?).and_then(|()| file.sync_all());
        if written.is_err() {
            let _ = fs::remove_file(path);
        }
        written
    }

    /// Whether our holding the locks proves that the scheduler which left this record has ended.
    fn has_outlived(&self, previous: Option<&Self>) -> bool {
        match previous {
            Some(previous) => previous.host == self.host || (previous.lock_is_shared && self.lock_is_shared),
            None => self.lock_is_shared,
        }
    }
}

/// The directory's lock is released last, so whoever waits for that finds the rest free.
pub(crate) struct DirectoryLock {
    owner_path: PathBuf,
    _file: File,
    directory: File,
}

impl DirectoryLock {
    pub fn acquire(path: &Path) -> Result<Self, OpenError> {
        let owner = Owner { host: scaler_host::host_name(), lock_is_shared: scaler_host::shares_file_locks(path) };
        Self::acquire_for(path, owner)
    }

    fn acquire_for(path: &Path, mut owner: Owner) -> Result<Self, OpenError> {
        let unusable = |error| OpenError::Unusable(path.into(), error);
        let owner_path = std::path::absolute(path.join(OWNER_FILE)).map_err(unusable)?;
        let owners_host = || Owner::read(&owner_path).map_or_else(|| "another machine".into(), |owner| owner.host);

        let directory = File::open(path).map_err(unusable)?;
        match directory.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(OpenError::InUse(path.into())),
            Err(TryLockError::Error(error)) => return Err(unusable(error)),
        }

        // NFS gives an exclusive lock only on a file that is open for writing.
        let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(path.join(LOCK_FILE));
        let file = file.map_err(unusable)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(OpenError::InUseElsewhere(path.into(), owners_host())),
            Err(TryLockError::Error(_)) => owner.lock_is_shared = false,
        }

        let claimed = || OpenError::Claimed { host: owners_host(), record: owner_path.clone() };
        if owner_path.exists() {
            if !owner.has_outlived(Owner::read(&owner_path).as_ref()) {
                return Err(claimed());
            }
            fs::remove_file(&owner_path).map_err(unusable)?;
        }
        match owner.write_new(&owner_path) {
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Err(claimed()),
            // The lock is enough, and what is on a full disk can still be read.
            Err(_) if owner.lock_is_shared => {}
            Err(error) => return Err(unusable(error)),
        }
        Ok(Self { owner_path, _file: file, directory })
    }

    /// Flushes the directory's entries to the disk.
    pub fn sync_directory(&self) -> io::Result<()> {
        self.directory.sync_all()
    }
}

impl Drop for DirectoryLock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.owner_path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_shared_lock(host: &str) -> Owner {
        Owner { host: host.into(), lock_is_shared: true }
    }

    fn with_local_lock(host: &str) -> Owner {
        Owner { host: host.into(), lock_is_shared: false }
    }

    /// Acquires a directory that has a record, and no lock that this machine can see.
    fn succeed(previous: Owner, next: Owner) -> Result<(), OpenError> {
        let directory = tempfile::tempdir().unwrap();
        previous.write_new(&directory.path().join(OWNER_FILE)).unwrap();
        DirectoryLock::acquire_for(directory.path(), next).map(drop)
    }

    #[test]
    fn a_crashed_owner_is_succeeded_if_its_lock_would_have_been_seen() {
        succeed(with_shared_lock("a"), with_shared_lock("b")).unwrap();
        succeed(with_local_lock("a"), with_local_lock("a")).unwrap();
    }

    #[test]
    fn another_machines_record_stands_if_either_keeps_its_locks_local() {
        for (previous, next) in [
            (with_local_lock("a"), with_local_lock("b")),
            (with_local_lock("a"), with_shared_lock("b")),
            (with_shared_lock("a"), with_local_lock("b")),
        ] {
            assert!(matches!(succeed(previous, next), Err(OpenError::Claimed { host, .. }) if host == "a"));
        }
    }

    #[test]
    fn an_owner_that_stops_leaves_the_directory_to_any_machine() {
        let directory = tempfile::tempdir().unwrap();
        drop(DirectoryLock::acquire_for(directory.path(), with_local_lock("a")).unwrap());
        DirectoryLock::acquire_for(directory.path(), with_local_lock("b")).unwrap();
    }
}
