//! Requests for the cluster's state, each of which takes effect once however often the connection breaks.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use scaler_protocol::{Ending, Outcome, Reply, Request, TaskId, Value};

use crate::{ClientError, Slot, ledger::News};

/// Where one request's reply lands.
pub struct Ticket {
    /// Ends when the reply is here.
    pub slot: Arc<Slot>,
    reply: Mutex<Option<Result<Reply, ClientError>>>,
}

impl Ticket {
    pub(crate) fn new(id: TaskId) -> Arc<Self> {
        Arc::new(Self { slot: Slot::new(id), reply: Mutex::default() })
    }

    /// The reply, once.
    pub fn take(&self) -> Option<Result<Reply, ClientError>> {
        self.reply.lock().take()
    }

    fn finish(&self, reply: Result<Reply, ClientError>, news: &mut News) {
        *self.reply.lock() = Some(reply);
        let ended = Outcome::new(self.slot.id, Ending::Returned, Value::default());
        let interest = self.slot.finish(ended.into()).unwrap_or_default();
        news.awaited |= interest.awaited;
        news.observed.extend(interest.observed.then_some(self.slot.id));
    }
}

#[derive(Default)]
pub(crate) struct Requests {
    unanswered: BTreeMap<u64, (Request, Arc<Ticket>)>,
    unsent: Vec<u64>,
    settled: Vec<u64>,
}

impl Requests {
    pub fn add(&mut self, request: Request, ticket: Arc<Ticket>) {
        self.unsent.push(request.id);
        self.unanswered.insert(request.id, (request, ticket));
    }

    pub fn on_connected(&mut self) {
        self.unsent = self.unanswered.keys().copied().collect();
    }

    pub fn send(&mut self, mut send: impl FnMut(Request)) {
        for id in self.unsent.drain(..) {
            if let Some((request, _)) = self.unanswered.get_mut(&id) {
                send(Request { settled: std::mem::take(&mut self.settled), ..request.clone() });
                request.repeated = true;
            }
        }
    }

    pub fn on_reply(&mut self, reply: Reply, news: &mut News) {
        if let Some((request, ticket)) = self.unanswered.remove(&reply.id) {
            self.settled.push(request.id);
            ticket.finish(Ok(reply), news);
        }
    }

    pub fn abandon(&mut self, error: &ClientError, news: &mut News) {
        self.unsent.clear();
        std::mem::take(&mut self.unanswered).values().for_each(|(_, ticket)| ticket.finish(Err(error.clone()), news));
    }
}
