//! Brings what exists on a service to the size that the scheduler wants, with no I/O and no clock.
//!
//! News goes in through `handle_*`, and what to do comes out of `poll_*`. At most one call to the provider is out at a
//! time. Nothing is launched until both the service and the scheduler have said what already exists.

mod demand;
mod launch;
mod observation;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
mod trouble;

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use self::{
    demand::Demand,
    launch::{Launch, Phase},
    trouble::Trouble,
};
use crate::{calls::Call, names::Tag};

/// How long a launch that had joined may stay away from a scheduler that is up.
const REJOIN_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a service may take to end a launch before it is asked again.
const ENDING_TIMEOUT: Duration = Duration::from_secs(180);
/// How long a service may take to list a launch.
const LISTING_LAG: Duration = Duration::from_secs(60);
/// How long the scheduler may take to report that a launch has joined.
const REPORT_LAG: Duration = Duration::from_secs(2);
/// The longest pause after a failure to list or to terminate.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Policy {
    pub tag: Tag,
    pub max_workers: u32,
    pub max_launches: u32,
    pub cooldown: Duration,
    pub startup_timeout: Duration,
    pub poll_interval: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Session {
    Away,
    /// Joined, but not yet told which launches are connected.
    Joining,
    Informed,
}

pub(crate) struct Reconciler {
    policy: Policy,
    random: fastrand::Rng,
    now: Duration,
    session: Session,
    demand: Demand,
    launches: BTreeMap<String, Launch>,
    /// The ids of second launches under one name.
    duplicates: Vec<String>,
    /// A launch whose call failed, and may have happened. The next uses its name, so that a service can tell.
    doubtful: Option<(String, u32)>,
    workers_per_launch: u32,
    /// Whether the service has been listed since the last event that could have left something unknown there.
    is_current: bool,
    call: Option<Call>,
    next_list: Duration,
    next_termination: Duration,
    retirements: Vec<String>,
    trouble: Trouble,
    /// Once it is stopping, when the launches that are still draining are ended.
    end: Option<Duration>,
    /// When a launch that has not been reported as joined is known to have had no tasks at the stop.
    settled: Duration,
}

impl Reconciler {
    pub fn new(policy: Policy, seed: u64) -> Self {
        Self {
            policy,
            random: fastrand::Rng::with_seed(seed),
            now: Duration::ZERO,
            session: Session::Away,
            demand: Demand::default(),
            launches: BTreeMap::new(),
            duplicates: Vec::new(),
            doubtful: None,
            workers_per_launch: 1,
            is_current: false,
            call: None,
            next_list: Duration::ZERO,
            next_termination: Duration::ZERO,
            retirements: Vec::new(),
            trouble: Trouble::default(),
            end: None,
            settled: Duration::ZERO,
        }
    }

    pub fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    /// Gives up every launch. Those with tasks have `patience` in which to finish them.
    pub fn stop(&mut self, patience: Duration) {
        self.end = Some(self.end.unwrap_or(Duration::MAX).min(self.now + patience));
        (self.is_current, self.next_list, self.settled) = (false, self.now, self.now + REPORT_LAG);
    }

    /// Whether it is stopping, and the service has agreed to end all that there is.
    pub fn has_stopped(&self) -> bool {
        let is_settled = self.is_current && self.call.is_none() && self.duplicates.is_empty();
        self.end.is_some() && is_settled && !self.launches.values().any(Launch::is_paid_for)
    }

    pub fn cannot_list(&self) -> bool {
        self.trouble.listing.is_some()
    }

    pub fn knows_of_launches(&self) -> bool {
        !self.launches.is_empty() || self.doubtful.is_some() || matches!(self.call, Some(Call::Launch { .. }))
    }

    /// Why it cannot be counted on for more workers; empty if it can.
    pub fn problem(&self) -> &str {
        let stuck = self.launches.values().find_map(|launch| match &launch.phase {
            Phase::Queued { reason } if !reason.is_empty() => Some(reason.as_str()),
            _ => None,
        });
        self.trouble.first().or(stuck).unwrap_or_default()
    }

    /// The launches that the scheduler should ask to drain.
    pub fn poll_retirements(&mut self) -> Vec<String> {
        std::mem::take(&mut self.retirements)
    }

    /// Acts on the time and on all news so far. The call's answer goes to [`Self::handle_reply`].
    pub fn poll_call(&mut self) -> Option<Call> {
        if let Some(end) = self.end {
            self.wind_down(end);
        } else if self.session == Session::Informed {
            self.enforce_deadlines();
            self.shrink();
        }
        if self.call.is_some() {
            return None;
        }
        let list = (self.now >= self.next_list).then_some(Call::List);
        self.call = self.termination().or(list).or_else(|| self.growth());
        self.call.clone()
    }

    fn wind_down(&mut self, end: Duration) {
        for (name, launch) in self.launches.iter_mut().filter(|(_, launch)| launch.is_paid_for()) {
            if self.now >= end || !launch.is_connected() && self.now >= self.settled {
                launch.phase = Phase::Doomed;
            } else if matches!(launch.phase, Phase::Serving { .. }) {
                launch.phase = Phase::Draining;
                self.retirements.push(name.clone());
            }
        }
    }

    fn enforce_deadlines(&mut self) {
        for (name, launch) in &mut self.launches {
            match launch.phase {
                Phase::Starting { deadline } if self.now >= deadline => {
                    self.trouble.starting = Some(format!(
                        "{name} did not join within {:?}; check that its machine can reach the scheduler",
                        self.policy.startup_timeout
                    ));
                    self.trouble.back_off(self.now);
                }
                Phase::Missing { deadline } if self.now >= deadline => tracing::warn!("{name} has not come back"),
                _ => continue,
            }
            launch.phase = Phase::Doomed;
        }
    }

    fn workers(&self, is_counted: fn(&Launch) -> bool) -> u64 {
        self.launches.values().filter(|launch| is_counted(launch)).map(|launch| u64::from(launch.workers)).sum()
    }

    /// Only launches without tasks go: one that drained a long task would hold its machine, and take no more work.
    fn shrink(&mut self) {
        let mut surplus = self.workers(Launch::is_capacity).saturating_sub(self.demand.peak(self.now).into());
        let mut spare: Vec<_> = self.launches.iter_mut().filter(|(_, launch)| launch.worth().is_some()).collect();
        spare.sort_by_key(|(_, launch)| (launch.worth(), Reverse(launch.created)));
        for (name, launch) in spare {
            let Some(rest) = surplus.checked_sub(launch.workers.into()) else { continue };
            surplus = rest;
            tracing::info!("{name} is no longer needed");
            if launch.is_pending() {
                launch.phase = Phase::Doomed;
            } else {
                launch.phase = Phase::Draining;
                self.retirements.push(name.clone());
            }
        }
    }

    fn termination(&mut self) -> Option<Call> {
        // With no id there is nothing to ask for. If it is ever listed, it is adopted again.
        self.launches.retain(|_, launch| launch.phase != Phase::Doomed || launch.id.is_some());
        let doomed = self.launches.values().filter(|launch| launch.phase == Phase::Doomed);
        let ids: Vec<_> = doomed.filter_map(|launch| launch.id.as_ref()).chain(&self.duplicates).cloned().collect();
        (!ids.is_empty() && self.now >= self.next_termination).then_some(Call::Terminate { ids })
    }

    fn growth(&mut self) -> Option<Call> {
        let knows_enough = self.session == Session::Informed && self.is_current;
        // While launches fail to start, each costs money and gives nothing, so they are tried one at a time.
        let is_probing = self.trouble.starting.is_some() && self.launches.values().any(Launch::is_pending);
        let may_launch = knows_enough && self.end.is_none() && !is_probing && self.now >= self.trouble.next_launch;
        let paid_for = self.launches.values().filter(|launch| launch.is_paid_for()).count();
        let is_short = self.workers(Launch::is_capacity) < self.demand.current.into();
        if !may_launch || !is_short || paid_for >= self.policy.max_launches as usize {
            return None;
        }
        let room = u64::from(self.policy.max_workers).saturating_sub(self.workers(Launch::is_paid_for));
        let workers = room.min(self.workers_per_launch.into()) as u32;
        if workers == 0 {
            return None;
        }
        let again = self.doubtful.take().filter(|(_, doubtful)| *doubtful == workers);
        let name = again.map_or_else(|| self.policy.tag.name(self.random.u32(..), workers), |(name, _)| name);
        Some(Call::Launch { name, workers })
    }
}
