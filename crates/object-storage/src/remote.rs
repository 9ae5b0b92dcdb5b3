//! The dialling end of object storage. It connects when first needed, and carries transfers across reconnections.

use std::{
    collections::VecDeque,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use rustc_hash::FxHashMap;
use scaler_protocol::{Address, Chunk, ClientId, Free, Have, Message, ObjectId, Open, Unavailable, Want};
use scaler_shared_memory::{Draft, Segment};
use scaler_transport::{Link, LinkError, LinkEvent, LinkOptions};

use crate::transfer::{self, Content, Pulling};

/// How many objects move at once in each direction.
const CONCURRENT_TRANSFERS: usize = 16;

/// Each `put` and each `get` ends in exactly one event.
#[derive(Debug)]
pub enum RemoteEvent {
    Stored(ObjectId),
    /// A `put` failed, for this reason.
    Refused(ObjectId, String),
    Fetched(Segment),
    /// Storage does not have the object of a `get`.
    Missing(ObjectId),
    /// A `get` failed for another reason.
    Unfetched(ObjectId, String),
    /// Nobody will ask for these again.
    Freed(Vec<ObjectId>),
    /// The connection ended, so the server may have lost what it had.
    Interrupted,
}

struct Upload {
    content: Arc<dyn Content>,
    holder: ClientId,
    owner: ClientId,
}

pub struct Remote {
    options: LinkOptions,
    /// Sent first on each connection, by a peer that holds objects itself.
    open: Option<Open>,
    link: Option<Link>,
    /// Since when transfers have been waiting for a connection.
    waiting_since: Option<Instant>,
    was_up: bool,
    queued_uploads: VecDeque<Upload>,
    uploads: FxHashMap<ObjectId, Upload>,
    queued_downloads: VecDeque<ObjectId>,
    downloads: FxHashMap<ObjectId, Option<(Draft, Pulling)>>,
    unwanted: Vec<ObjectId>,
}

impl Remote {
    /// Transfers fail once storage has been out of reach for the link's patience.
    pub fn new(options: LinkOptions, open: Option<Open>) -> Self {
        Self {
            options,
            open,
            link: None,
            waiting_since: None,
            was_up: false,
            queued_uploads: VecDeque::new(),
            uploads: FxHashMap::default(),
            queued_downloads: VecDeque::new(),
            downloads: FxHashMap::default(),
            unwanted: Vec::new(),
        }
    }

    /// Follows storage to where a scheduler says that it is.
    pub fn relocate(&mut self, address: Address, retention: Duration) {
        self.open.iter_mut().for_each(|open| open.retention_ms = retention.as_millis() as u32);
        if address != self.options.address {
            self.options.address = address;
            self.link = self.link.take().map(|_| Link::new(self.options.clone()));
        }
    }

    /// The caller must not have two of the same object under way.
    pub fn put(&mut self, content: Arc<dyn Content>, holder: ClientId, owner: ClientId) {
        self.queued_uploads.push_back(Upload { content, holder, owner });
    }

    /// The caller must not have two of the same object under way.
    pub fn get(&mut self, id: ObjectId) {
        self.queued_downloads.push_back(id);
    }

    pub fn free(&mut self, id: ObjectId) {
        self.unwanted.extend(self.link.is_some().then_some(id));
    }

    /// Starts the transfers that there is room for.
    pub fn flush(&mut self) {
        if self.link.is_none() && !(self.queued_uploads.is_empty() && self.queued_downloads.is_empty()) {
            self.link = Some(Link::new(self.options.clone()));
        }
        let Some(link) = self.link.as_mut().filter(|link| link.is_up()) else { return };
        if !self.unwanted.is_empty() {
            link.send(Free { ids: std::mem::take(&mut self.unwanted) });
        }
        while self.uploads.len() < CONCURRENT_TRANSFERS
            && let Some(upload) = self.queued_uploads.pop_front()
        {
            link.send(Have { holder: upload.holder, owner: upload.owner, ..transfer::offer(&*upload.content) });
            self.uploads.insert(upload.content.object().id, upload);
        }
        while self.downloads.len() < CONCURRENT_TRANSFERS
            && let Some(id) = self.queued_downloads.pop_front()
        {
            link.send(Want { id });
            self.downloads.insert(id, None);
        }
        link.flush();
    }

    /// Works until there is something to tell. Cancelling it loses nothing.
    pub async fn next(&mut self) -> Vec<RemoteEvent> {
        let mut events = Vec::new();
        while events.is_empty() {
            let Some(link) = &mut self.link else { return std::future::pending().await };
            match link.next().await {
                LinkEvent::Up => {
                    self.open.iter().for_each(|open| link.send(open.clone()));
                    (self.waiting_since, self.was_up) = (None, true);
                    self.requeue();
                }
                LinkEvent::Messages(messages) => {
                    events.extend(messages.into_iter().filter_map(|message| self.on_message(message)));
                }
                LinkEvent::Down(error) => self.on_down(&error, &mut events),
            }
            self.flush();
        }
        events
    }

    /// Says goodbye, which frees what this peer holds.
    pub async fn close(self) {
        if let Some(link) = self.link {
            link.close().await;
        }
    }

    fn requeue(&mut self) {
        self.uploads.drain().for_each(|(_, upload)| self.queued_uploads.push_front(upload));
        self.downloads.drain().for_each(|(id, _)| self.queued_downloads.push_front(id));
    }

    fn on_down(&mut self, error: &LinkError, events: &mut Vec<RemoteEvent>) {
        self.requeue();
        events.extend(std::mem::take(&mut self.was_up).then_some(RemoteEvent::Interrupted));
        if self.queued_uploads.is_empty() && self.queued_downloads.is_empty() {
            return;
        }
        if error.is_permanent()
            || self.waiting_since.get_or_insert_with(Instant::now).elapsed() >= self.options.patience
        {
            let reason = format!("cannot reach object storage at {}: {error}", self.options.address);
            let uploads = self.queued_uploads.drain(..).map(|upload| upload.content.object().id);
            events.extend(uploads.map(|id| RemoteEvent::Refused(id, reason.clone())));
            events.extend(self.queued_downloads.drain(..).map(|id| RemoteEvent::Unfetched(id, reason.clone())));
        }
    }

    fn on_message(&mut self, message: Message) -> Option<RemoteEvent> {
        match message {
            Message::Pull(pull) => {
                let content = &self.uploads.get(&pull.id)?.content;
                self.link.as_mut()?.send(transfer::answer(&**content, pull));
                None
            }
            Message::Stored(stored) => self.uploads.remove(&stored.id).map(|_| RemoteEvent::Stored(stored.id)),
            Message::Unavailable(Unavailable { id, reason }) => match self.uploads.remove(&id) {
                Some(_) => Some(RemoteEvent::Refused(id, reason)),
                None => self.downloads.remove(&id).map(|_| RemoteEvent::Missing(id)),
            },
            Message::Have(have) => self.download(have.object.id, |progress| begin(progress, &have)),
            Message::Chunk(chunk) => self.download(chunk.id, |progress| append(progress, &chunk)),
            Message::Free(free) => Some(RemoteEvent::Freed(free.ids)),
            _ => None,
        }
    }

    /// Takes one step of a download, then asks for more of it or ends it.
    fn download(
        &mut self,
        id: ObjectId,
        step: impl FnOnce(&mut Option<(Draft, Pulling)>) -> io::Result<Option<Segment>>,
    ) -> Option<RemoteEvent> {
        let progress = self.downloads.get_mut(&id)?;
        let ended = step(progress).transpose().or_else(|| {
            let (draft, _) = progress.take_if(|(_, pulling)| pulling.is_complete())?;
            Some(draft.seal())
        });
        let Some(ended) = ended else {
            let (link, (_, pulling)) = (self.link.as_mut()?, progress.as_mut()?);
            std::iter::from_fn(|| pulling.next_pull()).for_each(|pull| link.send(pull));
            return None;
        };
        self.downloads.remove(&id);
        Some(match ended {
            Ok(segment) => RemoteEvent::Fetched(segment),
            Err(error) => RemoteEvent::Unfetched(id, format!("cannot hold object {id} in memory: {error}")),
        })
    }
}

fn begin(progress: &mut Option<(Draft, Pulling)>, have: &Have) -> io::Result<Option<Segment>> {
    let shared = transfer::open_shared(have);
    if shared.is_none() {
        *progress = Some((Draft::new(have.object.id)?, Pulling::new(have.object)));
    }
    Ok(shared)
}

fn append(progress: &mut Option<(Draft, Pulling)>, chunk: &Chunk) -> io::Result<Option<Segment>> {
    if let Some((draft, pulling)) = progress
        && pulling.accept(chunk)
    {
        draft.append(&chunk.data)?;
    }
    Ok(None)
}
