//! The file systems that this process sees, as `/proc/self/mountinfo` lists them.

use std::{
    fs,
    path::{Path, PathBuf},
};

pub(crate) struct Mount {
    /// The directory of the file system that appears at `mount_point`.
    pub root: PathBuf,
    pub mount_point: PathBuf,
    pub file_system: String,
    options: String,
}

impl Mount {
    /// In the order in which they were mounted. `system_root` is `/`, except in tests.
    pub fn all(system_root: &Path) -> Vec<Self> {
        let table = fs::read(system_root.join("proc/self/mountinfo")).unwrap_or_default();
        String::from_utf8_lossy(&table).lines().filter_map(Self::parse).collect()
    }

    fn parse(line: &str) -> Option<Self> {
        let (placement, source) = line.split_once(" - ")?;
        let mut placement = placement.split(' ').skip(3);
        let mut source = source.split(' ');
        Some(Self {
            root: unescape(placement.next()?),
            mount_point: unescape(placement.next()?),
            file_system: source.next()?.into(),
            options: source.nth(1)?.into(),
        })
    }

    pub fn has_option(&self, wanted: &str) -> bool {
        self.options.split(',').any(|option| option == wanted)
    }

    fn keeps_locks_local(&self) -> bool {
        // NFS shows `nolock` as `local_lock=all`. The last two are Lustre's and SMB's.
        let options = ["local_lock=all", "local_lock=flock", "localflock", "nobrl"];
        // Whether a FUSE file system passes locks on cannot be told from here, and sshfs does not.
        let is_fuse = self.file_system == "fuse" || self.file_system.starts_with("fuse.");
        is_fuse || options.into_iter().any(|option| self.has_option(option))
    }
}

fn unescape(path: &str) -> PathBuf {
    path.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\").into()
}

/// Whether a lock on a file in this directory holds against every machine that can reach the file.
pub fn shares_file_locks(directory: &Path) -> bool {
    let directory = directory.canonicalize().unwrap_or_else(|_| directory.into());
    !mount_of(&Mount::all(Path::new("/")), &directory).is_some_and(Mount::keeps_locks_local)
}

/// Of several at one place, the last hides the others.
fn mount_of<'a>(mounts: &'a [Mount], path: &Path) -> Option<&'a Mount> {
    let above = mounts.iter().filter(|mount| path.starts_with(&mount.mount_point));
    above.max_by_key(|mount| mount.mount_point.components().count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mount_that_holds_a_path_says_whether_its_locks_are_local() {
        let table = [
            "1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw",
            "2 1 0:40 / /home rw - nfs4 filer:/home rw,vers=4.2,local_lock=none",
            "3 2 0:41 / /home/my\\040files rw - fuse.sshfs me@there: rw,user_id=0",
            "4 1 0:42 / /old rw - autofs systemd-1 rw",
            "5 4 0:43 / /old rw - nfs filer:/old rw,vers=3,nolock,local_lock=all",
            "6 1 0:44 / /scratch rw - lustre mds@tcp:/scratch rw,localflock",
        ];
        let mounts = table.map(|line| Mount::parse(line).unwrap());
        let is_local = |path| mount_of(&mounts, Path::new(path)).unwrap().keeps_locks_local();

        assert_eq!(["/var/state", "/home/me", "/older"].map(is_local), [false; 3]);
        assert_eq!(["/home/my files/state", "/old/state", "/scratch"].map(is_local), [true; 3]);
    }
}
