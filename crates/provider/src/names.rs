//! The names of launches, which hold all that a restarted manager needs in order to adopt them.

use scaler_protocol::Address;

/// How much of a manager's name goes into its tag. ECS allows 64 characters for a whole name used as a client token.
const LEGIBLE_CHARACTERS: usize = 24;

/// What the names of one manager's launches start with: letters, digits and hyphens, which every service accepts.
#[derive(Clone, Debug)]
pub(crate) struct Tag(String);

impl Tag {
    /// Clusters that share an account stay apart, even those that each call their scheduler `127.0.0.1`.
    pub fn new(manager: &str, scheduler: &Address, host: &str) -> Self {
        let host = if scheduler.is_loopback() { host } else { &scheduler.host };
        let digest = blake3::hash(format!("{host} {} {manager}", scheduler.port).as_bytes()).to_hex();
        let plain = |letter: char| if letter.is_ascii_alphanumeric() { letter.to_ascii_lowercase() } else { '-' };
        let legible: String = manager.chars().take(LEGIBLE_CHARACTERS).map(plain).collect();
        Self(format!("scaler-{legible}-{}", &digest[..8]))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn name(&self, serial: u32, workers: u32) -> String {
        format!("{}-{serial:08x}-{workers}", self.0)
    }

    /// How many workers the launch runs, if it is one of ours.
    pub fn workers_of(&self, name: &str) -> Option<u32> {
        let (_serial, workers) = name.strip_prefix(&self.0)?.strip_prefix('-')?.split_once('-')?;
        workers.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tag(manager: &str, scheduler: &str, host: &str) -> Tag {
        Tag::new(manager, &scheduler.parse().unwrap(), host)
    }

    #[test]
    fn a_name_is_recognised_only_by_the_same_manager_of_the_same_cluster() {
        let name = tag("grid", "tcp://127.0.0.1:1", "head").name(7, 4);

        assert_eq!(tag("grid", "tcp://127.0.0.1:1", "head").workers_of(&name), Some(4));
        assert_eq!(tag("Grid", "tcp://127.0.0.1:1", "head").workers_of(&name), None);
        assert_eq!(tag("grid", "tcp://127.0.0.1:2", "head").workers_of(&name), None);
        assert_eq!(tag("grid", "tcp://127.0.0.1:1", "other").workers_of(&name), None);
    }

    #[test]
    fn any_id_gives_a_short_and_plain_name() {
        let name = tag(&"é $(x)|".repeat(30), "tcp://head:1", "").name(u32::MAX, u32::MAX);

        assert!(name.len() <= 64 && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'), "{name}");
    }
}
