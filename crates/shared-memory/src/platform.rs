//! Anonymous files, and how another process comes to open one.

pub use system::machine_id;
pub(crate) use system::*;

#[cfg(target_os = "linux")]
mod system {
    use std::{
        fs::{self, File},
        io,
        os::{fd::AsRawFd, unix::fs::FileExt},
        sync::LazyLock,
    };

    use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, memfd_create};

    const SEALS: SealFlags = SealFlags::WRITE.union(SealFlags::SHRINK).union(SealFlags::GROW);

    /// Equal for processes that may be able to open each other's files. Empty if it is unknown.
    pub fn machine_id() -> &'static str {
        static ID: LazyLock<Option<String>> = LazyLock::new(|| {
            let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
            Some(format!("{} {}", boot.trim(), fs::read_link("/proc/self/ns/net").ok()?.display()))
        });
        ID.as_deref().unwrap_or_default()
    }

    pub(crate) fn create(name: &str) -> io::Result<File> {
        Ok(memfd_create(name, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?.into())
    }

    pub(crate) fn seal(file: &File) -> io::Result<()> {
        Ok(fcntl_add_seals(file, SEALS)?)
    }

    pub(crate) fn is_sealed(file: &File) -> bool {
        fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SEALS))
    }

    pub(crate) fn path_of(file: &File) -> Option<String> {
        // In a PID namespace, /proc may know this process by another number than its own.
        Some(format!("/proc/{}/fd/{}", fs::read_link("/proc/self").ok()?.display(), file.as_raw_fd()))
    }

    /// The descriptor behind the path may be closed and reused at any time, so the name is checked before opening,
    /// lest it be a pipe or a device, and again after.
    pub(crate) fn open(path: &str, name: &str) -> io::Result<File> {
        let expected = format!("/memfd:{name} (deleted)");
        let check = |path: &str| match fs::read_link(path)?.as_os_str() == &*expected {
            true => Ok(()),
            false => Err(io::Error::from(io::ErrorKind::NotFound)),
        };
        check(path)?;
        let file = File::open(path)?;
        check(&format!("/proc/self/fd/{}", file.as_raw_fd()))?;
        Ok(file)
    }

    pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        file.read_exact_at(buffer, offset)
    }
}

/// Temporary files that no other process opens.
#[cfg(not(target_os = "linux"))]
mod system {
    use std::{
        fs::File,
        io::{self, Read, Seek, SeekFrom},
        sync::Mutex,
    };

    pub fn machine_id() -> &'static str {
        ""
    }

    pub(crate) fn create(_name: &str) -> io::Result<File> {
        tempfile::tempfile()
    }

    pub(crate) fn seal(_file: &File) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn is_sealed(_file: &File) -> bool {
        false
    }

    pub(crate) fn path_of(_file: &File) -> Option<String> {
        None
    }

    pub(crate) fn open(_path: &str, _name: &str) -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(crate) fn read_at(mut file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        static CURSOR: Mutex<()> = Mutex::new(());
        let _held = CURSOR.lock();
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(buffer)
    }
}
