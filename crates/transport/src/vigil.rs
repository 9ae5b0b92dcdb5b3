//! Staying awake for a reply that is about to come, since going to sleep and being woken takes longer than a small task.
//!
//! A thread spins only while its waits keep turning out short, and offers its CPU to other threads at every round.

use std::{
    sync::{Arc, LazyLock},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{sync::Notify, task::JoinSet};

/// The longest spin, and so the longest wait that counts as short.
const WINDOW: Duration = Duration::from_micros(400);
/// A spin in vain has to be made up for by this many short waits, and by twice as many if the last has not been.
const PENALTY: u32 = 8;
const LONGEST_PENALTY: u32 = 64;

pub(crate) static HAS_OTHER_CPUS: LazyLock<bool> =
    LazyLock::new(|| thread::available_parallelism().is_ok_and(|count| count.get() > 1));

/// Decides from one thread's recent waits whether its next is worth a spin.
#[derive(Default)]
struct Spin {
    began: Option<Instant>,
    has_spun: bool,
    penalty: u32,
    owed: u32,
}

impl Spin {
    /// Until when to spin.
    fn decide(&mut self, now: Instant, is_lone: bool) -> Option<Instant> {
        let was_short = self.began.replace(now).is_some_and(|began| now - began <= WINDOW);
        match (self.has_spun, was_short) {
            (true, true) => self.penalty = self.penalty.saturating_sub(1),
            (true, false) => {
                self.penalty = (2 * self.penalty + PENALTY).min(LONGEST_PENALTY);
                self.owed = self.penalty;
            }
            (false, true) => self.owed = self.owed.saturating_sub(1),
            (false, false) => {}
        }
        self.has_spun = is_lone && was_short && self.owed == 0;
        self.has_spun.then(|| now + WINDOW)
    }
}

/// Keeps a single-threaded runtime looking for events between two turns of a loop, when that is worth it.
pub struct Vigil {
    spin: Spin,
    shared: Arc<(Mutex<Option<Instant>>, Notify)>,
    _task: JoinSet<()>,
}

impl Vigil {
    /// On the current runtime.
    pub fn start() -> Self {
        let (shared, mut task) = (Arc::<(Mutex<Option<Instant>>, Notify)>::default(), JoinSet::new());
        let own = shared.clone();
        task.spawn(async move {
            let (until, begun) = &*own;
            let mut seen = None;
            loop {
                let latest = *until.lock();
                if latest.is_none_or(|until| Instant::now() >= until) {
                    begun.notified().await;
                    continue;
                }
                // Just after a turn of the loop, what that sent may still be waiting for this thread.
                if std::mem::replace(&mut seen, latest) == latest {
                    thread::yield_now();
                }
                tokio::task::yield_now().await;
            }
        });
        Self { spin: Spin::default(), shared, _task: task }
    }

    /// Called after each turn, with whether at most one task is under way. With more, they have a use for the CPU.
    pub fn before_wait(&mut self, is_lone: bool) {
        let until = self.spin.decide(Instant::now(), is_lone).filter(|_| *HAS_OTHER_CPUS);
        *self.shared.0.lock() = until;
        if until.is_some() {
            self.shared.1.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 10,000 waits, of these lengths in turn, are spun.
    fn spins(waits_us: &[u64], is_lone: bool) -> usize {
        let (mut spin, mut now) = (Spin::default(), Instant::now());
        let spun = waits_us.iter().cycle().take(10_000).filter_map(|wait| {
            let until = spin.decide(now, is_lone);
            now += Duration::from_micros(*wait);
            until
        });
        spun.count()
    }

    #[test]
    fn a_thread_spins_while_replies_are_quick() {
        assert_eq!(spins(&[20, 100], true), 9_999);
    }

    #[test]
    fn a_rare_slow_reply_costs_few_spins() {
        assert!(spins(&[[50; 99].as_slice(), &[5_000]].concat(), true) > 9_000);
    }

    #[test]
    fn neither_an_idle_thread_nor_a_flooded_one_spins() {
        assert_eq!(spins(&[200_000], true), 0);
        assert_eq!(spins(&[20], false), 0);
    }

    #[test]
    fn a_thread_gives_up_spinning_for_long_tasks_that_come_back_to_back() {
        assert!(spins(&[20, 1_000], true) < 100);
    }
}
