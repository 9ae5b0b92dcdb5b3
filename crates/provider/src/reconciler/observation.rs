//! What the reconciler makes of the scheduler's reports and the provider's replies.

use std::collections::{BTreeMap, BTreeSet};

use scaler_protocol::{ManagerStatus, printable};

use super::{
    ENDING_TIMEOUT, LISTING_LAG, REJOIN_TIMEOUT, RETRY_INTERVAL, Reconciler, Session,
    launch::{Launch, Phase},
};
use crate::calls::{Call, Instance, Reply, State};

impl Reconciler {
    /// A scheduler that has just started knows of no demand until its clients are back, so a cooldown begins.
    pub fn handle_connected(&mut self) {
        self.session = Session::Joining;
        self.demand.current = u32::MAX;
        self.handle_scale(0);
        for launch in self.launches.values_mut() {
            launch.phase = match launch.phase {
                Phase::Starting { .. } => Phase::Starting { deadline: self.now + self.policy.startup_timeout },
                Phase::Serving { .. } | Phase::Draining | Phase::Missing { .. } => {
                    Phase::Missing { deadline: self.now + REJOIN_TIMEOUT }
                }
                _ => continue,
            };
        }
    }

    pub fn handle_disconnected(&mut self) {
        self.session = Session::Away;
    }

    pub fn handle_scale(&mut self, workers: u32) {
        self.demand.set(workers, self.now + self.policy.cooldown);
    }

    /// All of its launches that are connected to the scheduler.
    pub fn handle_launched(&mut self, managers: &[ManagerStatus]) {
        self.session = Session::Informed;
        let connected: BTreeSet<_> = managers.iter().map(|manager| &manager.name).collect();
        for (_, launch) in self.launches.iter_mut().filter(|(name, _)| !connected.contains(name)) {
            match launch.phase {
                Phase::Draining => launch.phase = Phase::Doomed,
                Phase::Serving { .. } => {
                    launch.phase = Phase::Missing { deadline: self.now + REJOIN_TIMEOUT };
                    self.next_list = self.now;
                }
                _ => {}
            }
        }
        // One with no workers yet has not shown that it can start any.
        for manager in managers.iter().filter(|manager| manager.slots > 0 || manager.draining) {
            let Some(launch) = self.adopt(&manager.name) else { continue };
            let was_pending = launch.is_pending();
            launch.phase = match launch.phase {
                Phase::Draining | Phase::Doomed | Phase::Ending { .. } => continue,
                _ if manager.draining => Phase::Draining,
                _ => Phase::Serving { busy: manager.assigned > 0 },
            };
            if was_pending {
                tracing::info!("{} has joined", manager.name);
                self.trouble.on_started();
            }
        }
    }

    /// The answer to the call that is out.
    pub fn handle_reply(&mut self, reply: Reply) {
        let retry = self.now + RETRY_INTERVAL.min(self.policy.poll_interval);
        match (self.call.take(), reply) {
            (Some(Call::List), Reply::Listed { instances, workers_per_launch }) => {
                (self.is_current, self.trouble.listing, self.workers_per_launch) = (true, None, workers_per_launch);
                self.next_list = self.now + self.policy.poll_interval;
                self.on_listed(&instances);
            }
            (Some(Call::List), Reply::Refused { error } | Reply::Failed { error }) => {
                (self.is_current, self.trouble.listing, self.next_list) = (false, Some(error), retry);
            }
            (Some(Call::Launch { name, workers }), Reply::Launched { id }) => {
                tracing::info!("launched {name} as {}, with {workers} workers", printable(&id));
                self.trouble.on_launched();
                let phase = Phase::Starting { deadline: self.now + self.policy.startup_timeout };
                self.launches.entry(name).or_insert(Launch::new(None, workers, phase, self.now)).id = Some(id);
            }
            (Some(Call::Launch { .. }), Reply::Refused { error }) => self.on_launch_failed(error),
            (Some(Call::Launch { name, workers }), Reply::Failed { error }) => {
                self.on_launch_failed(error);
                self.doubtful = (!self.launches.contains_key(&name)).then_some((name, workers));
                (self.is_current, self.next_list) = (false, self.trouble.next_launch.min(retry));
            }
            (Some(Call::Terminate { ids }), Reply::Done) => self.on_terminated(&ids.into_iter().collect()),
            (Some(Call::Terminate { .. }), Reply::Refused { error } | Reply::Failed { error }) => {
                (self.trouble.terminating, self.next_termination) = (Some(error), retry);
            }
            (call, reply) => tracing::error!("the provider answered {call:?} with {reply:?}"),
        }
    }

    fn on_launch_failed(&mut self, error: String) {
        self.trouble.launching = Some(error);
        self.trouble.back_off(self.now);
    }

    fn on_terminated(&mut self, ids: &BTreeSet<String>) {
        self.trouble.terminating = None;
        self.duplicates.retain(|id| !ids.contains(id));
        for launch in self.launches.values_mut().filter(|launch| launch.id.as_ref().is_some_and(|id| ids.contains(id)))
        {
            launch.phase = Phase::Ending { deadline: self.now + ENDING_TIMEOUT };
        }
    }

    /// The launch of this name, known or not, if it bears the tag.
    fn adopt(&mut self, name: &str) -> Option<&mut Launch> {
        let workers = self.policy.tag.workers_of(name)?;
        if self.doubtful.take_if(|(doubtful, _)| doubtful == name).is_some() {
            self.trouble.on_launched();
        }
        Some(self.launches.entry(name.into()).or_insert_with(|| {
            tracing::info!("adopted {}", printable(name));
            let phase = Phase::Starting { deadline: self.now + self.policy.startup_timeout };
            Launch::new(None, workers, phase, self.now)
        }))
    }

    fn on_listed(&mut self, instances: &[Instance]) {
        let (ended, live): (Vec<_>, Vec<_>) = instances.iter().partition(|instance| instance.state == State::Ended);
        self.duplicates.clear();
        live.iter().for_each(|instance| self.on_live(instance));

        let live: BTreeSet<_> = live.iter().map(|instance| &instance.id).collect();
        let ended: BTreeMap<_, _> = ended.iter().map(|instance| (&instance.id, instance.reason.as_str())).collect();
        self.launches.retain(|name, launch| {
            let Some(id) = launch.id.as_ref().filter(|id| !live.contains(id)) else { return true };
            let is_unlisted = !launch.has_been_listed && !ended.contains_key(id);
            if is_unlisted && launch.is_pending() && self.now >= launch.created + LISTING_LAG {
                // It has most likely died already, but only terminating it makes sure.
                self.trouble.starting = Some(format!("{name} has neither joined nor been listed by the service"));
                self.trouble.back_off(self.now);
                launch.phase = Phase::Doomed;
            }
            let is_gone = match launch.phase {
                _ if launch.is_connected() => false,
                _ if ended.contains_key(id) => true,
                // Kept for a while, since a stale list may show it again.
                Phase::Ending { deadline } => self.now >= deadline,
                Phase::Doomed if self.now >= launch.created + self.policy.startup_timeout + ENDING_TIMEOUT => true,
                _ => launch.has_been_listed,
            };
            let reason = ended.get(id).filter(|reason| !reason.is_empty()).unwrap_or(&"the service gives no reason");
            if is_gone && launch.is_pending() {
                self.trouble.starting = Some(format!("{name} ended before it gave workers: {reason}"));
                self.trouble.back_off(self.now);
            } else if is_gone && launch.is_capacity() {
                tracing::warn!("{name} has ended: {}", printable(reason));
            }
            !is_gone
        });
        if self.duplicates.is_empty() && self.launches.values().all(|launch| launch.phase != Phase::Doomed) {
            self.trouble.terminating = None;
        }
    }

    fn on_live(&mut self, instance: &Instance) {
        let (now, startup_timeout) = (self.now, self.policy.startup_timeout);
        let Some(launch) = self.adopt(&instance.name) else { return };
        if *launch.id.get_or_insert_with(|| instance.id.clone()) != instance.id {
            return self.duplicates.push(instance.id.clone());
        }
        launch.has_been_listed = true;
        launch.phase = match (&launch.phase, instance.state) {
            (Phase::Queued { .. } | Phase::Starting { .. }, State::Queued) => {
                Phase::Queued { reason: instance.reason.clone() }
            }
            (Phase::Queued { .. }, _) => Phase::Starting { deadline: now + startup_timeout },
            (Phase::Ending { deadline }, _) if now >= *deadline => Phase::Doomed,
            _ => return,
        };
    }
}
