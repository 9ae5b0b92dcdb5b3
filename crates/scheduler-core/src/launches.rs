//! Managers that launch others, on a grid or a cloud, and have no slots of their own.

use rustc_hash::FxHashMap;
use scaler_protocol::{Join, Launched, ManagerStatus, PeerId, Retire};

use crate::{Scheduler, manager::Manager};

impl Scheduler {
    /// The managers that could have launched others, by name.
    pub(crate) fn launchers(&self) -> FxHashMap<&str, PeerId> {
        let dynamic = self.fleet.iter().filter(|(_, manager)| manager.join.dynamic && !manager.join.name.is_empty());
        dynamic.filter(|(_, m)| m.join.launched_by.is_empty()).map(|(peer, m)| (&*m.join.name, peer)).collect()
    }

    pub(crate) fn launcher_of(&self, join: &Join) -> Option<(PeerId, &Manager)> {
        let peer = *(!join.launched_by.is_empty()).then(|| self.launchers())?.get(&*join.launched_by)?;
        Some((peer, self.fleet.get(peer)?))
    }

    pub(crate) fn on_retire(&mut self, asker: PeerId, retire: Retire) {
        let Some(launcher) = self.fleet.get(asker).map(|manager| &manager.join.name) else { return };
        let named = self.fleet.iter().filter(|(_, m)| m.join.name == retire.name && m.join.launched_by == *launcher);
        for peer in named.map(|(peer, _)| peer).collect::<Vec<_>>() {
            self.send(peer, retire.clone());
        }
    }

    pub(crate) fn report_launches(&mut self) {
        let launchers = self.launchers();
        let mut reports: FxHashMap<_, _> = launchers.values().map(|peer| (*peer, Vec::new())).collect();
        for (_, Manager { join, capacity, runs, .. }) in self.fleet.iter() {
            let Some(report) = launchers.get(&*join.launched_by).and_then(|peer| reports.get_mut(peer)) else {
                continue;
            };
            report.push(ManagerStatus {
                name: join.name.clone(),
                slots: capacity.slots,
                assigned: (runs.len() as u64).min(capacity.slots.max(1).into()),
                draining: capacity.draining,
                ..ManagerStatus::default()
            });
        }
        for (peer, mut managers) in reports {
            managers.sort_unstable_by(|a, b| a.name.cmp(&b.name));
            let report = Launched { managers };
            if let Some(launcher) = self.fleet.get_mut(peer).filter(|m| m.launched.as_ref() != Some(&report)) {
                launcher.launched = Some(report.clone());
                self.send(peer, report);
            }
        }
    }
}
