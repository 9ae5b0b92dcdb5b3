//! The rule for lending slots, which the scheduler and the managers must apply alike.
//!
//! A task that waits on others lends its slot, but only to a task nested deeper than itself, which may wait and lend
//! in turn. The deepest can always run, so nothing deadlocks, and no more tasks wait at one depth than there are slots.
//! A parked task holds no slot at all.

use crate::Stance;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Level {
    active: i64,
    waiting: i64,
}

/// One manager's tasks, by depth.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Occupancy(Vec<Level>);

impl Occupancy {
    /// Counts tasks in, or with a negative count, out.
    #[inline]
    pub fn add(&mut self, depth: u16, stance: Stance, count: i64) {
        if stance == Stance::Parked {
            return;
        }
        let depth = usize::from(depth);
        if self.0.len() <= depth {
            self.0.resize(depth + 1, Level::default());
        }
        *if stance == Stance::Working { &mut self.0[depth].active } else { &mut self.0[depth].waiting } += count;
        while self.0.len() > 1 && self.0.last() == Some(&Level::default()) {
            self.0.pop();
        }
    }

    pub fn active(&self) -> u64 {
        self.0.iter().map(|level| level.active as u64).sum()
    }

    pub fn waiting(&self) -> u64 {
        self.0.iter().map(|level| level.waiting as u64).sum()
    }

    /// How many more tasks of this depth fit, if each slot takes `per_slot`. Negative if there are too many already.
    pub fn room(&self, depth: u16, slots: u32, per_slot: u32) -> i64 {
        let capacity = |slots: i64| slots.saturating_mul(per_slot.into());
        let (mut active, mut room) = (0, i64::MAX);
        for (at, level) in self.0.iter().enumerate() {
            active += level.active;
            // Tasks that are no deeper than these waiting ones must find other slots than theirs.
            if at >= depth.into() {
                room = room.min(capacity(i64::from(slots) - level.waiting).saturating_sub(active));
            }
        }
        room.min(capacity(slots.into()) - active)
    }

    /// The greatest depth at which waiting tasks hold every slot, so that only deeper tasks can start.
    pub fn blocked_depth(&self, slots: u32) -> Option<u16> {
        self.0.iter().rposition(|level| level.waiting >= slots.into()).map(|depth| depth as u16)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_of_waiting_tasks_takes_one_slot_and_lends_it_only_to_deeper_ones() {
        let mut occupancy = Occupancy::default();
        occupancy.add(0, Stance::Waiting, 1);
        occupancy.add(1, Stance::Waiting, 1);
        assert_eq!([0, 1, 2].map(|depth| occupancy.room(depth, 2, 1)), [1, 1, 2]);
        assert_eq!((occupancy.blocked_depth(1), occupancy.blocked_depth(2)), (Some(1), None));

        occupancy.add(2, Stance::Working, 1);
        assert_eq!([0, 1, 2].map(|depth| occupancy.room(depth, 2, 1)), [1, 1, 1]);
    }
}
