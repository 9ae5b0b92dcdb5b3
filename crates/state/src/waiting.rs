//! Requests that wait, each until its topic is signalled, in the order in which they came.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use rustc_hash::{FxHashMap, FxHashSet};
use scaler_protocol::{ClientId, PeerId, Reply, Request};

use crate::{
    receipts::serve,
    turn::{Result, Turn},
};

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Kind {
    /// Of a queue's partition: items to take, items to look at, and room.
    Items,
    Sight,
    Room,
    Call,
    Logs,
}

/// As a signal, a topic with no key stands for all of its id's.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Topic(pub Kind, pub i64, pub Option<String>);

impl Topic {
    fn covers(&self, Self(kind, id, key): &Self) -> bool {
        (*kind, *id) == (self.0, self.1) && (self.2.is_none() || *key == self.2)
    }
}

#[derive(Clone)]
pub(crate) struct Asked {
    pub peer: PeerId,
    pub client: ClientId,
    pub request: Arc<Request>,
}

impl Asked {
    pub fn key(&self) -> (ClientId, u64) {
        (self.client, self.request.id)
    }
}

#[derive(Default)]
pub(crate) struct Waiting {
    by_topic: BTreeMap<Topic, VecDeque<Asked>>,
    by_client: FxHashMap<ClientId, FxHashMap<u64, Topic>>,
    pub len: usize,
}

impl Waiting {
    pub fn add(&mut self, topic: Topic, asked: Asked) {
        self.by_client.entry(asked.client).or_default().insert(asked.request.id, topic.clone());
        self.by_topic.entry(topic).or_default().push_back(asked);
        self.len += 1;
    }

    pub fn remove(&mut self, (client, id): (ClientId, u64)) -> Option<Asked> {
        let topic = self.by_client.get_mut(&client)?.remove(&id)?;
        let line = self.by_topic.get_mut(&topic)?;
        let asked = line.remove(line.iter().position(|asked| asked.key() == (client, id))?);
        if line.is_empty() {
            self.by_topic.remove(&topic);
        }
        self.len -= 1;
        asked
    }

    pub fn remove_all_of(&mut self, client: ClientId) {
        for id in self.by_client.get(&client).map(|ids| Vec::from_iter(ids.keys().copied())).unwrap_or_default() {
            self.remove((client, id));
        }
        self.by_client.remove(&client);
    }

    fn lines(&self, signal: &Topic) -> impl Iterator<Item = (&Topic, &VecDeque<Asked>)> {
        self.by_topic.range(signal..).take_while(move |(topic, _)| signal.covers(topic))
    }
}

/// The requests that wait, as one transaction sees them.
pub(crate) struct Lines<'a> {
    waiting: &'a Waiting,
    pub added: BTreeMap<Topic, Vec<Asked>>,
    pub answered: FxHashSet<(ClientId, u64)>,
}

impl<'a> Lines<'a> {
    pub fn of(waiting: &'a Waiting) -> Self {
        Self { waiting, added: BTreeMap::new(), answered: FxHashSet::default() }
    }

    /// Serves each line up to the first that must still wait.
    pub fn wake(&mut self, turn: &mut Turn<'_>, signal: &Topic, replies: &mut Vec<(Asked, Reply)>) -> Result<()> {
        let added = self.added.iter().filter(|(topic, _)| signal.covers(topic));
        let earlier =
            self.waiting.lines(signal).map(|(_, line)| Box::new(line.iter()) as Box<dyn Iterator<Item = &Asked>>);
        for line in earlier.chain(added.map(|(_, line)| Box::new(line.iter()) as _)) {
            for asked in line {
                if self.answered.contains(&asked.key()) {
                    continue;
                }
                let Ok(reply) = serve(turn, asked)? else { break };
                self.answered.insert(asked.key());
                replies.push((asked.clone(), reply));
            }
        }
        Ok(())
    }
}
