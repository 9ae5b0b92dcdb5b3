//! A model of object storage.

use std::collections::BTreeMap;

use scaler_protocol::{ClientId, Message, ObjectId};

pub struct Stored {
    pub bytes: Vec<u8>,
    pub holder: ClientId,
    pub owner: ClientId,
}

#[derive(Default)]
pub struct Storage(pub BTreeMap<ObjectId, Stored>);

impl Storage {
    pub fn get(&self, id: ObjectId) -> Option<Vec<u8>> {
        self.0.get(&id).map(|stored| stored.bytes.clone())
    }

    pub fn on_message(&mut self, message: &Message) {
        match message {
            Message::Free(free) => self.0.retain(|id, _| !free.ids.contains(id)),
            Message::FreeOwned(free) => self.0.retain(|_, stored| stored.owner != free.owner),
            other => panic!("storage was sent {other:?}"),
        }
    }

    pub fn owners(&self, holder: ClientId) -> Vec<ClientId> {
        let mut owners: Vec<_> = self.0.values().filter(|stored| stored.holder == holder).map(|s| s.owner).collect();
        owners.sort_unstable();
        owners
    }
}
