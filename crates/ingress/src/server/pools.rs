//! Gives each request a place on a replica, holds it until there is one, and reports the demand.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    sync::Arc,
};

use rustc_hash::{FxHashMap, FxHashSet};
use scaler_protocol::stem_of;
use tokio::{sync::oneshot, time::Instant};

use super::{Route, refusal::Refusal, routes::Routes, upstream::Upstream};

const HELD_FOR_EACH_POOL: usize = 1000;
/// Each set of parameters in a query makes a pool.
const POOLS_WITH_HELD_REQUESTS: usize = 256;

/// What the autoscaler needs to know of a pool.
#[derive(Debug, Default)]
pub struct Demand {
    pub pool: String,
    /// In flight or held: the peak since the last report.
    pub requests: u32,
    /// The containers that have a request now.
    pub busy: Vec<u64>,
}

pub(super) struct Pools {
    pools: RefCell<FxHashMap<Rc<str>, Pool>>,
    /// The containers whose replicas may be given requests.
    serving: RefCell<FxHashSet<u64>>,
    next_ticket: Cell<u64>,
    on_demand: Box<dyn Fn(Demand)>,
}

#[derive(Default)]
struct Pool {
    /// Oldest first.
    replicas: Vec<Rc<Upstream>>,
    /// By ticket, which is the order of arrival.
    held: BTreeMap<u64, Held>,
    in_flight: u32,
    peak: u32,
    reported: u32,
    reported_busy: Vec<u64>,
}

struct Held {
    route: Arc<Route>,
    answer: oneshot::Sender<Result<Lease, Refusal>>,
}

/// One request's place on a replica.
pub(super) struct Lease {
    pools: Rc<Pools>,
    pub replica: Rc<Upstream>,
    /// The index of the endpoint's socket.
    pub socket: usize,
}

impl Pool {
    fn demand(&self) -> u32 {
        self.in_flight + self.held.len() as u32
    }

    fn lease(&mut self, pools: &Rc<Pools>, endpoint: &str) -> Option<Lease> {
        let free = self.replicas.iter().filter(|replica| replica.has_room());
        let able = free.filter_map(|replica| Some((replica, replica.socket_of(endpoint)?)));
        let (replica, socket) = able.min_by_key(|(replica, _)| (replica.in_flight.get(), replica.last_turn.get()))?;
        replica.in_flight.update(|count| count + 1);
        replica.last_turn.set(pools.ticket());
        self.in_flight += 1;
        Some(Lease { pools: pools.clone(), replica: replica.clone(), socket })
    }
}

impl Pools {
    pub fn new(on_demand: impl Fn(Demand) + 'static) -> Rc<Self> {
        let on_demand = Box::new(on_demand);
        Rc::new(Self { pools: RefCell::default(), serving: RefCell::default(), next_ticket: Cell::new(0), on_demand })
    }

    pub fn ticket(&self) -> u64 {
        self.next_ticket.replace(self.next_ticket.get() + 1)
    }

    pub async fn acquire(self: &Rc<Self>, key: &str, route: &Arc<Route>, deadline: Instant) -> Result<Lease, Refusal> {
        let (ticket, answer) = {
            let mut pools = self.pools.borrow_mut();
            if let Some(pool) = pools.get_mut(key)
                && let Some(lease) = pool.lease(self, &route.endpoint)
            {
                pool.peak = pool.peak.max(pool.demand());
                return Ok(lease);
            }
            let is_full = match pools.get(key) {
                Some(pool) => pool.held.len() >= HELD_FOR_EACH_POOL,
                None => pools.values().filter(|pool| pool.replicas.is_empty()).count() >= POOLS_WITH_HELD_REQUESTS,
            };
            if is_full {
                return Err(Refusal::Overloaded);
            }
            let (pool, ticket, (answer, answered)) =
                (pools.entry(key.into()).or_default(), self.ticket(), oneshot::channel());
            pool.held.insert(ticket, Held { route: route.clone(), answer });
            pool.peak = pool.peak.max(pool.demand());
            if pool.demand() > pool.reported {
                self.report(key, pool, pool.demand());
            }
            (ticket, answered)
        };
        let _place = Place { pools: self, key, ticket };
        tokio::time::timeout_at(deadline, answer).await.ok().and_then(Result::ok).unwrap_or(Err(Refusal::HeldTooLong))
    }

    pub fn add(self: &Rc<Self>, replica: &Rc<Upstream>) {
        replica.is_serving.set(self.serving.borrow().contains(&replica.container));
        self.pools.borrow_mut().entry(replica.pool.clone()).or_default().replicas.push(replica.clone());
        self.dispatch(&replica.pool);
    }

    pub fn remove(&self, replica: &Rc<Upstream>) {
        if let Some(pool) = self.pools.borrow_mut().get_mut(&replica.pool) {
            pool.replicas.retain(|other| !Rc::ptr_eq(other, replica));
        }
    }

    pub fn set_serving(self: &Rc<Self>, key: &str, container: u64, is_serving: bool) {
        if is_serving {
            self.serving.borrow_mut().insert(container);
        } else {
            self.serving.borrow_mut().remove(&container);
        }
        for replica in self.pools.borrow().get(key).iter().flat_map(|pool| &pool.replicas) {
            replica.is_serving.update(|before| if replica.container == container { is_serving } else { before });
        }
        self.dispatch(key);
    }

    pub fn fail(&self, key: &str) {
        let mut pools = self.pools.borrow_mut();
        let Some(pool) = pools.get_mut(key) else { return };
        refuse(&mut pool.held, |_| true, &Refusal::FailedToStart);
        // Demand that is out of date would start the container again.
        pool.peak = pool.demand();
        self.report(key, pool, pool.demand());
    }

    pub fn reroute(&self, routes: &Routes) {
        let stems = routes.stems();
        for (key, pool) in self.pools.borrow_mut().iter_mut() {
            refuse(&mut pool.held, |route| !routes.serves(route), &Refusal::NoRoute);
            if !stems.contains(stem_of(key)) {
                pool.replicas.drain(..).for_each(|replica| replica.lose());
            }
            // The scheduler forgets the demand on an app that stops, and the same demand may meet its successor.
            (pool.peak, pool.reported) = (pool.demand(), u32::MAX);
            self.report(key, pool, pool.demand());
        }
    }

    pub fn tick(self: &Rc<Self>) {
        let mut waiting = Vec::new();
        self.pools.borrow_mut().retain(|key, pool| {
            self.report(key, pool, pool.peak);
            pool.peak = pool.demand();
            pool.replicas.iter().for_each(|replica| replica.tick());
            waiting.extend((!pool.held.is_empty()).then(|| key.clone()));
            pool.reported > 0 || !pool.replicas.is_empty()
        });
        waiting.iter().for_each(|key| self.dispatch(key));
    }

    fn report(&self, key: &str, pool: &mut Pool, requests: u32) {
        let busy = pool.replicas.iter().filter(|replica| replica.in_flight.get() > 0).map(|replica| replica.container);
        let busy = Vec::from_iter(busy);
        if pool.reported != requests || pool.reported_busy != busy {
            (pool.reported, pool.reported_busy) = (requests, busy.clone());
            (self.on_demand)(Demand { pool: key.into(), requests, busy });
        }
    }

    fn dispatch(self: &Rc<Self>, key: &str) {
        // A lease that cannot be delivered is dropped, which needs the pools, so none is sent while they are borrowed.
        while let Some((held, lease)) = self.next_to_serve(key) {
            let _ = held.answer.send(Ok(lease));
        }
    }

    fn next_to_serve(self: &Rc<Self>, key: &str) -> Option<(Held, Lease)> {
        let mut pools = self.pools.borrow_mut();
        let pool = pools.get_mut(key).filter(|pool| !pool.held.is_empty())?;
        let free: Vec<_> = pool.replicas.iter().filter(|replica| replica.has_room()).collect();
        if free.is_empty() {
            return None;
        }
        let is_served = |held: &Held| free.iter().any(|replica| replica.socket_of(&held.route.endpoint).is_some());
        let ticket = *pool.held.iter().find(|(_, held)| is_served(held))?.0;
        let held = pool.held.remove(&ticket)?;
        let lease = pool.lease(self, &held.route.endpoint)?;
        Some((held, lease))
    }
}

fn refuse(held: &mut BTreeMap<u64, Held>, is_refused: impl Fn(&Route) -> bool, refusal: &Refusal) {
    for (ticket, request) in std::mem::take(held) {
        if is_refused(&request.route) {
            let _ = request.answer.send(Err(refusal.clone()));
        } else {
            held.insert(ticket, request);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.replica.in_flight.update(|count| count - 1);
        self.replica.say_if_drained();
        if let Some(pool) = self.pools.pools.borrow_mut().get_mut(&self.replica.pool) {
            pool.in_flight -= 1;
        }
        self.pools.dispatch(&self.replica.pool);
    }
}

/// Takes a request out of the queue if it stops waiting.
struct Place<'a> {
    pools: &'a Pools,
    key: &'a str,
    ticket: u64,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Some(pool) = self.pools.pools.borrow_mut().get_mut(self.key) {
            pool.held.remove(&self.ticket);
        }
    }
}
