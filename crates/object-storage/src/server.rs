//! The object storage server: who holds what, and for how long.

use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};
use scaler_protocol::{
    Address, Chunk, ClientId, Farewell, Free, Have, Message, ObjectId, ObjectStatus, Owners, PeerId, Role,
    StorageStatus, Stored, Unavailable,
};
use scaler_transport::{BindError, Credentials, Departure, Server, ServerEvent, ServerOptions};

use crate::{
    Limits,
    shelves::{Place, Shelves},
    transfer::{self, Pulling},
};

/// How long objects are kept for a holder that has yet to connect.
const UNKNOWN_HOLDER_RETENTION: Duration = Duration::from_secs(60);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

struct Entry {
    place: Place,
    holder: ClientId,
    owner: ClientId,
    /// The managers that may have it in their caches.
    caches: Vec<PeerId>,
}

struct Peer {
    role: Role,
    /// Whom it holds objects as, and how long they outlast a broken connection.
    holder: Option<(ClientId, Duration)>,
    uploads: FxHashMap<ObjectId, (Entry, Pulling)>,
}

enum Holder {
    Connected(PeerId),
    AbsentUntil(Instant),
}

pub struct StorageServer {
    server: Server,
    shelves: Shelves,
    objects: FxHashMap<ObjectId, Entry>,
    by_owner: FxHashMap<ClientId, FxHashSet<ObjectId>>,
    holders: FxHashMap<ClientId, Holder>,
    peers: FxHashMap<PeerId, Peer>,
}

impl StorageServer {
    pub async fn bind(address: &Address, credentials: Credentials, limits: Limits) -> Result<Self, BindError> {
        Ok(Self {
            server: Server::bind(address, ServerOptions::new(Role::Storage, credentials)).await?,
            shelves: Shelves::new(limits),
            objects: FxHashMap::default(),
            by_owner: FxHashMap::default(),
            holders: FxHashMap::default(),
            peers: FxHashMap::default(),
        })
    }

    pub fn address(&self) -> &Address {
        self.server.address()
    }

    pub async fn run(mut self, stop: impl Future<Output = ()>) {
        let mut expiry = tokio::time::interval(EXPIRY_INTERVAL);
        let mut events = Vec::new();
        tokio::pin!(stop);
        loop {
            tokio::select! {
                () = self.server.next(&mut events) => events.drain(..).for_each(|event| self.on_event(event)),
                _ = expiry.tick() => self.expire(),
                () = &mut stop => return self.server.close().await,
            }
            self.server.flush();
        }
    }

    fn on_event(&mut self, event: ServerEvent) {
        match event {
            ServerEvent::Arrived(peer, role) => {
                self.peers.insert(peer, Peer { role, holder: None, uploads: FxHashMap::default() });
            }
            ServerEvent::Message(peer, message) => self.on_message(peer, message),
            ServerEvent::Departed(peer, departure) => self.on_departure(peer, departure == Departure::Left),
        }
    }

    fn on_message(&mut self, id: PeerId, message: Message) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        match message {
            Message::Open(open) => {
                peer.holder = Some((open.client, Duration::from_millis(open.retention_ms.into())));
                self.holders.insert(open.client, Holder::Connected(id));
            }
            Message::Have(have) => self.on_have(id, &have),
            Message::Chunk(chunk) => self.on_chunk(id, &chunk),
            Message::Unavailable(Unavailable { id: object, reason }) => {
                if let Some((entry, _)) = peer.uploads.remove(&object) {
                    self.refuse(id, entry, reason);
                }
            }
            Message::Want(want) => {
                let entry = self.objects.get_mut(&want.id);
                let reply = entry.map_or_else(
                    || unknown(want.id),
                    |entry| {
                        entry.caches.extend((peer.role == Role::Manager && !entry.caches.contains(&id)).then_some(id));
                        transfer::offer(&self.shelves.content(&entry.place)).into()
                    },
                );
                self.server.send(id, reply);
            }
            Message::Pull(pull) => {
                let reply = match self.objects.get(&pull.id) {
                    Some(entry) => transfer::answer(&self.shelves.content(&entry.place), pull),
                    None => unknown(pull.id),
                };
                self.server.send(id, reply);
            }
            Message::Free(free) => self.free(free.ids),
            Message::FreeOwned(free) => {
                let owned = self.by_owner.remove(&free.owner).unwrap_or_default();
                self.free(owned);
            }
            Message::Query(query) => {
                let holder = peer.holder.map(|(holder, _)| holder);
                let is_held = |object| self.objects.get(object).is_some_and(|entry| Some(entry.holder) == holder);
                let owners = self.by_owner.iter().filter(|(_, objects)| objects.iter().any(is_held));
                self.server.send(id, Owners { ids: owners.map(|(owner, _)| *owner).collect() });
                self.server.send(id, self.status(query.limit as usize));
            }
            other => {
                self.server.dismiss(id, Farewell::Refused, &format!("{} is not for object storage", other.name()));
                self.on_departure(id, false);
            }
        }
    }

    fn on_have(&mut self, id: PeerId, have: &Have) {
        let object = have.object.id;
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| !peer.uploads.contains_key(&object)) else { return };
        self.holders
            .entry(have.holder)
            .or_insert_with(|| Holder::AbsentUntil(Instant::now() + UNKNOWN_HOLDER_RETENTION));
        if let Some(entry) = self.objects.get_mut(&object) {
            entry.holder = have.holder;
            return self.server.send(id, Stored { id: object });
        }
        let place = match self.shelves.reserve(have) {
            Ok(place) => place,
            Err(reason) => return self.server.send(id, Unavailable { id: object, reason }),
        };
        let caches = Vec::from_iter((peer.role == Role::Manager).then_some(id));
        let entry = Entry { place, holder: have.holder, owner: have.owner, caches };
        self.advance(id, entry, Pulling::new(have.object));
    }

    fn on_chunk(&mut self, id: PeerId, chunk: &Chunk) {
        let upload = self.peers.get_mut(&id).and_then(|peer| peer.uploads.remove(&chunk.id));
        let Some((mut entry, mut pulling)) = upload else { return };
        let written = if pulling.accept(chunk) { self.shelves.write(&mut entry.place, chunk) } else { Ok(()) };
        match written {
            Ok(()) => self.advance(id, entry, pulling),
            Err(reason) => self.refuse(id, entry, reason),
        }
    }

    /// Asks for more of an upload, or shelves it if it is whole.
    fn advance(&mut self, id: PeerId, mut entry: Entry, mut pulling: Pulling) {
        let object = entry.place.object.id;
        if !entry.place.is_whole() && !pulling.is_complete() {
            while let Some(pull) = pulling.next_pull() {
                self.server.send(id, pull);
            }
            if let Some(peer) = self.peers.get_mut(&id) {
                peer.uploads.insert(object, (entry, pulling));
            }
            return;
        }
        if let Err(reason) = Shelves::seal(&mut entry.place) {
            return self.refuse(id, entry, reason);
        }
        self.by_owner.entry(entry.owner).or_default().insert(object);
        if let Some(twin) = self.objects.insert(object, entry) {
            self.shelves.free(twin.place);
        }
        self.server.send(id, Stored { id: object });
    }

    fn refuse(&mut self, id: PeerId, entry: Entry, reason: String) {
        self.server.send(id, Unavailable { id: entry.place.object.id, reason });
        self.shelves.free(entry.place);
    }

    fn on_departure(&mut self, id: PeerId, on_purpose: bool) {
        let Some(peer) = self.peers.remove(&id) else { return };
        peer.uploads.into_values().for_each(|(entry, _)| self.shelves.free(entry.place));
        if let Some((holder, retention)) = peer.holder
            && matches!(self.holders.get(&holder), Some(Holder::Connected(latest)) if *latest == id)
        {
            let kept_for = if on_purpose { Duration::ZERO } else { retention };
            self.holders.insert(holder, Holder::AbsentUntil(Instant::now() + kept_for));
            self.expire();
        }
    }

    fn expire(&mut self) {
        let now = Instant::now();
        let gone = self.holders.extract_if(|_, holder| matches!(holder, Holder::AbsentUntil(end) if *end <= now));
        let gone: FxHashSet<_> = gone.map(|(id, _)| id).collect();
        if !gone.is_empty() {
            let unheld = self.objects.iter().filter(|(_, entry)| gone.contains(&entry.holder));
            self.free(unheld.map(|(id, _)| *id).collect::<Vec<_>>());
        }
    }

    fn free(&mut self, ids: impl IntoIterator<Item = ObjectId>) {
        let mut notices = FxHashMap::<PeerId, Vec<ObjectId>>::default();
        for id in ids {
            let Some(entry) = self.objects.remove(&id) else { continue };
            if self.by_owner.get_mut(&entry.owner).is_some_and(|owned| owned.remove(&id) && owned.is_empty()) {
                self.by_owner.remove(&entry.owner);
            }
            entry.caches.iter().for_each(|peer| notices.entry(*peer).or_default().push(id));
            self.shelves.free(entry.place);
        }
        notices.into_iter().for_each(|(peer, ids)| self.server.send(peer, Free { ids }));
    }

    fn status(&self, limit: usize) -> StorageStatus {
        let mut entries: Vec<_> = self.objects.values().take(if limit == 0 { 0 } else { usize::MAX }).collect();
        entries.sort_unstable_by_key(|entry| (std::cmp::Reverse(entry.place.object.size), entry.place.object.id));
        let largest = entries.iter().take(limit).map(|Entry { place, owner, .. }| ObjectStatus {
            id: place.object.id.to_string(),
            owner: owner.to_string(),
            bytes: place.object.size,
            spilled: place.is_spilled(),
        });
        StorageStatus {
            connected: true,
            objects: self.objects.len() as u64,
            memory_bytes: self.shelves.memory_bytes,
            memory_limit_bytes: self.shelves.limits.memory_bytes,
            spilled_bytes: self.shelves.spilled_bytes,
            largest: largest.collect(),
        }
    }
}

fn unknown(id: ObjectId) -> Message {
    Unavailable { id, reason: "object storage does not have it".into() }.into()
}
