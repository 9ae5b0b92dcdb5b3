//! The limit on memory that control groups put on this process, as Slurm, systemd and containers do.
//!
//! sysinfo can read a process's own group, but finds no limit if that group lacks the memory controller, although the
//! limits of its ancestors still hold.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::mounts::Mount;

/// Past `memory.high` a group is not killed, but it is slowed almost to a halt. The last file is version 1's.
const LIMIT_FILES: [&str; 3] = ["memory.max", "memory.high", "memory.limit_in_bytes"];

/// The least limit of this process's group and its ancestors. `system_root` is `/`, except in tests.
pub(crate) fn memory_limit_bytes(system_root: &Path) -> Option<u64> {
    let memberships = fs::read_to_string(system_root.join("proc/self/cgroup")).ok()?;
    let mounts = Mount::all(system_root);

    let mut limits = Vec::new();
    for membership in memberships.lines().filter_map(Membership::parse) {
        for mount in mounts.iter().filter(|mount| membership.is_shown_by(mount)) {
            let top = system_root.join(mount.mount_point.strip_prefix("/").unwrap_or(&mount.mount_point));
            // A container may be shown its own group alone, under a path that does not match.
            let below_top = membership.group.strip_prefix(&mount.root).unwrap_or(Path::new(""));
            limits.extend(below_top.ancestors().filter_map(|group| limit_of(&top.join(group))));
        }
    }
    limits.into_iter().min()
}

enum Hierarchy {
    MemoryV1,
    UnifiedV2,
}

/// A line of `/proc/self/cgroup` that bears on memory.
struct Membership {
    hierarchy: Hierarchy,
    group: PathBuf,
}

impl Membership {
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.splitn(3, ':').skip(1);
        let hierarchy = match fields.next()? {
            "" => Hierarchy::UnifiedV2,
            controllers if controllers.split(',').any(|name| name == "memory") => Hierarchy::MemoryV1,
            _ => return None,
        };
        Some(Self { hierarchy, group: fields.next()?.into() })
    }

    fn is_shown_by(&self, mount: &Mount) -> bool {
        match self.hierarchy {
            Hierarchy::MemoryV1 => mount.file_system == "cgroup" && mount.has_option("memory"),
            Hierarchy::UnifiedV2 => mount.file_system == "cgroup2",
        }
    }
}

fn limit_of(group: &Path) -> Option<u64> {
    let read = |name| fs::read_to_string(group.join(name)).unwrap_or_default();
    let own = LIMIT_FILES.map(read);

    // Version 1 also tells of ancestors that lie outside the mount.
    let statistics = read("memory.stat");
    let inherited = statistics.lines().filter_map(|line| line.strip_prefix("hierarchical_memory_limit "));

    // A group with no limit has `max`, which is no number.
    own.iter().map(String::as_str).chain(inherited).filter_map(|text| text.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2: &str = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate";
    const HYBRID: &str = "31 30 0:27 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n\
                          32 30 0:28 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu,cpuacct\n\
                          33 30 0:29 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory";

    /// The files are below `/sys/fs/cgroup`.
    fn limit(mounts: &str, memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        };

        write("proc/self/mountinfo", mounts);
        write("proc/self/cgroup", memberships);
        for (path, text) in files {
            write(&format!("sys/fs/cgroup/{path}"), text);
        }
        memory_limit_bytes(root.path())
    }

    #[test]
    fn a_slurm_step_has_the_least_limit_of_its_ancestors_and_not_a_neighbours() {
        let files = [
            ("slurm/memory.max", "9000"),
            ("slurm/job_7/memory.max", "4000"),
            ("slurm/job_7/step_0/memory.max", "max"),
            ("slurm/job_7/step_0/task_0/cgroup.procs", "1"),
            ("slurm/job_8/memory.max", "1000"),
        ];
        assert_eq!(limit(V2, "0::/slurm/job_7/step_0/task_0", &files), Some(4000));
    }

    #[test]
    fn a_unit_that_is_throttled_below_its_limit_has_the_lower_one() {
        let files = [("a:b.service/memory.max", "4000"), ("a:b.service/memory.high", "3000")];
        assert_eq!(limit(V2, "0::/a:b.service", &files), Some(3000));
    }

    #[test]
    fn version_1_follows_the_memory_controllers_own_path() {
        let files = [
            ("memory/memory.limit_in_bytes", "9223372036854771712"),
            ("memory/job_7/memory.limit_in_bytes", "4000"),
            ("memory/job_7/step_0/memory.limit_in_bytes", "9223372036854771712"),
            ("memory/other/memory.limit_in_bytes", "1000"),
        ];
        assert_eq!(limit(HYBRID, "5:cpu,cpuacct:/other\n4:memory:/job_7/step_0\n0::/other", &files), Some(4000));
    }

    #[test]
    fn a_container_sees_its_group_at_the_top_of_the_mount() {
        let mount = "33 30 0:29 /pod\\134x2d1 /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory";
        let files = [
            ("memory/memory.stat", "rss 5\nhierarchical_memory_limit 4000"),
            ("memory/inner/memory.limit_in_bytes", "3000"),
        ];
        assert_eq!(limit(mount, "4:memory:/pod\\x2d1", &files), Some(4000));
        assert_eq!(limit(mount, "4:memory:/pod\\x2d1/inner", &files), Some(3000));
        assert_eq!(limit(mount, "4:memory:/", &files), Some(4000));
        assert_eq!(limit(V2, "0::/", &[("memory.max", "2000")]), Some(2000));
    }

    #[test]
    fn there_may_be_no_limit_or_no_groups() {
        assert_eq!(limit(V2, "0::/user.slice", &[("user.slice/memory.max", "max")]), None);
        assert_eq!(limit("", "", &[]), None);
    }
}
