//! Clients: their arrival, their messages and their departure.

use std::{rc::Rc, sync::Arc};

use rustc_hash::{FxHashMap, FxHashSet};
use scaler_protocol::{ClientId, Ending, IdMap, Message, Opened, Outcome, PeerId, Results, Spec, Task};

use crate::{
    Command, Scheduler,
    task::{Entry, Group, State, TaskKey},
};

/// Twice the specs that a connection can name at one time.
const GROUPS_KEPT: usize = 512;

pub(crate) struct Client {
    pub peer: PeerId,
    pub tasks: IdMap<Entry>,
    /// Delivered in this round, and not yet sent.
    pub outcomes: Vec<Outcome>,
    pub warnings: FxHashSet<String>,
    /// Those whose names it has been told.
    pub managers: FxHashSet<PeerId>,
    /// By the address of the spec, which the group keeps alive.
    groups: FxHashMap<usize, Rc<Group>>,
}

impl Scheduler {
    pub(crate) fn on_open(&mut self, peer: PeerId, id: ClientId) {
        if let Some(earlier) = self.clients.get(&id).map(|client| client.peer) {
            self.drop_client(id, false);
            self.commands.push(Command::Dismiss(earlier, "the client has connected again"));
        }
        let client = Client {
            peer,
            tasks: IdMap::default(),
            outcomes: Vec::new(),
            warnings: FxHashSet::default(),
            managers: FxHashSet::default(),
            groups: FxHashMap::default(),
        };
        self.clients.insert(id, client);
        self.client_by_peer.insert(peer, id);
        self.send(peer, self.opened());
    }

    /// The client on this connection, if it has introduced itself as one.
    pub fn client_at(&self, peer: PeerId) -> Option<ClientId> {
        self.client_by_peer.get(&peer).copied()
    }

    /// Of users.
    pub fn client_count(&self) -> usize {
        let own = [Some(self.settings.instance), self.spawner].into_iter().flatten();
        self.clients.len() - own.filter(|id| self.clients.contains_key(id)).count()
    }

    /// Names the client that runs spawned calls, which is no user's.
    pub fn set_spawner(&mut self, id: ClientId) {
        self.spawner = Some(id);
    }

    pub(crate) fn opened(&self) -> Opened {
        Opened {
            scheduler: self.settings.instance,
            storage_address: self.settings.storage_address.clone(),
            retention_ms: self.settings.object_retention.as_millis().try_into().unwrap_or(u32::MAX),
        }
    }

    /// False if clients have no business sending it.
    pub(crate) fn on_client_message(&mut self, client: ClientId, message: Message) -> bool {
        let peer = self.clients[&client].peer;
        let key = |task| TaskKey { client, task };
        match message {
            Message::Tasks(body) => self.on_tasks(client, body.tasks),
            Message::Release(body) => body.ids.into_iter().for_each(|task| self.release(key(task))),
            Message::Cancel(body) => {
                body.ids.into_iter().for_each(|task| self.finish(key(task.into()), Outcome::cancelled(task), None));
            }
            Message::Query(query) => self.send(peer, self.task_status(key(query.task))),
            Message::Shutdown(_) => self.on_shutdown(peer),
            _ => return false,
        }
        true
    }

    fn on_tasks(&mut self, client: ClientId, tasks: Vec<Task>) {
        let mut latest: Option<Rc<Group>> = None;
        for task in tasks {
            let known = latest.take().filter(|group| Arc::ptr_eq(&group.spec, &task.spec));
            let group = latest.insert(known.unwrap_or_else(|| self.client_group(client, &task.spec)));
            self.submit(client, task, group.clone());
        }
    }

    fn client_group(&mut self, client: ClientId, spec: &Arc<Spec>) -> Rc<Group> {
        let address = Arc::as_ptr(spec) as usize;
        if let Some(group) = self.clients[&client].groups.get(&address) {
            return group.clone();
        }
        let group = self.new_group(spec);
        if let Some(Client { groups, .. }) = self.clients.get_mut(&client) {
            if groups.len() >= GROUPS_KEPT {
                groups.clear();
            }
            groups.insert(address, group.clone());
        }
        group
    }

    pub(crate) fn new_group(&mut self, spec: &Arc<Spec>) -> Rc<Group> {
        Rc::new(Group {
            spec: spec.clone(),
            tenant: self.tenants.get(spec.tenant),
            function: if spec.resident { Rc::default() } else { self.statistics.function(&spec.name) },
            graph: self.statistics.graph(spec),
        })
    }

    /// Forgets all that the client submitted. Unless it left on purpose, its runs go on a while in case it returns.
    pub(crate) fn drop_client(&mut self, id: ClientId, on_purpose: bool) {
        let Some(client) = self.clients.remove(&id) else { return };
        self.client_by_peer.remove(&client.peer);
        for (task, entry) in client.tasks.iter() {
            match &entry.state {
                State::Waiting(_) => self.statistics.waiting -= 1,
                State::Delayed(due) => {
                    self.statistics.waiting -= u64::from(self.delayed.remove(&(*due, TaskKey { client: id, task })));
                }
                State::Ready => self.ready.withdraw(&entry.group.spec),
                State::Assigned(peer, run) => self.orphan_run(*peer, *run, on_purpose),
                State::Done(done) => {
                    entry.group.tenant.unread_bytes.update(|unread| unread - u64::from(done.unread_bytes));
                    entry.value.object().into_iter().for_each(|object| self.drop_object(object.id));
                    continue;
                }
            }
            self.statistics.count_ending(&entry.group, Ending::Cancelled, 0);
        }
        self.free_objects_of(id, on_purpose);
    }

    pub(crate) fn flush_outcomes(&mut self) {
        if self.pools.exist() {
            self.take_container_outcomes();
        }
        for id in self.clients_with_outcomes.drain(..) {
            if let Some(client) = self.clients.get_mut(&id).filter(|client| !client.outcomes.is_empty()) {
                let outcomes = std::mem::take(&mut client.outcomes);
                self.commands.push(Command::Send(client.peer, Results { outcomes }.into()));
            }
        }
    }
}
