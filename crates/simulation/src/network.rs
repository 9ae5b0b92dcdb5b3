//! Connections to the scheduler: ordered, slow, and liable to break with each end noticing in its own time.

use std::collections::{BTreeMap, VecDeque};

use scaler_protocol::{Message, PeerId};

/// What is on its way to one end. A connection's end comes after its last message.
pub enum Packet {
    Message(Message),
    End { on_purpose: bool },
}

#[derive(Default)]
pub struct Pipe {
    pub packets: VecDeque<Packet>,
    is_closed: bool,
}

impl Pipe {
    pub fn send(&mut self, message: Message) {
        self.packets.extend((!self.is_closed).then_some(Packet::Message(message)));
    }

    pub fn close(&mut self, on_purpose: bool) {
        self.packets.extend((!std::mem::replace(&mut self.is_closed, true)).then_some(Packet::End { on_purpose }));
    }

    /// Loses some of the last messages, and closes.
    fn cut(&mut self, rng: &mut fastrand::Rng) {
        if !self.is_closed {
            self.packets.truncate(rng.usize(..=self.packets.len()));
            self.close(false);
        }
    }
}

#[derive(Default)]
pub struct Network {
    pub to_scheduler: BTreeMap<PeerId, Pipe>,
    pub to_peer: BTreeMap<PeerId, Pipe>,
    last_peer: u64,
}

impl Network {
    pub fn connect(&mut self) -> PeerId {
        self.last_peer += 1;
        let peer = PeerId(self.last_peer);
        self.to_scheduler.insert(peer, Pipe::default());
        self.to_peer.insert(peer, Pipe::default());
        peer
    }

    pub fn send_up(&mut self, peer: Option<PeerId>, message: Message) {
        peer.and_then(|peer| self.to_scheduler.get_mut(&peer)).into_iter().for_each(|pipe| pipe.send(message.clone()));
    }

    pub fn cut(&mut self, peer: PeerId, rng: &mut fastrand::Rng) {
        self.to_scheduler.get_mut(&peer).into_iter().chain(self.to_peer.get_mut(&peer)).for_each(|pipe| pipe.cut(rng));
    }

    /// The peer lets go of its end.
    pub fn hang_up(&mut self, peer: Option<PeerId>, on_purpose: bool) {
        let Some(peer) = peer else { return };
        self.to_peer.remove(&peer);
        self.to_scheduler.get_mut(&peer).into_iter().for_each(|pipe| pipe.close(on_purpose));
    }

    /// The scheduler lets go of its end.
    pub fn dismiss(&mut self, peer: PeerId) {
        self.to_scheduler.remove(&peer);
        self.to_peer.get_mut(&peer).into_iter().for_each(|pipe| pipe.close(false));
    }

    pub fn receive(&mut self, peer: Option<PeerId>) -> Option<Packet> {
        self.to_peer.get_mut(&peer?)?.packets.pop_front()
    }
}
