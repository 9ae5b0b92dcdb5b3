//! The ingress: one thread that takes HTTP requests, and the replicas' connections.

mod half_close;
mod headers;
mod parameters;
mod pools;
mod proxy;
mod refusal;
mod routes;
mod tunnel;
mod upstream;

use std::{io, rc::Rc, sync::Arc, thread::JoinHandle, time::Duration};

use parking_lot::Mutex;
use scaler_protocol::Address;
use scaler_transport::{BindError, Credentials, Incoming, Listener, Token};
use tokio::{
    sync::{Semaphore, mpsc},
    task::spawn_local,
};

pub use self::{
    parameters::{Parameter, ParameterType},
    pools::Demand,
    routes::Route,
};
use self::{pools::Pools, proxy::Proxy, routes::Routes, tunnel::Tunnel};

/// How often demand is reported.
const TICK: Duration = Duration::from_millis(250);
/// On each port. Further ones wait in the kernel's queue.
const CONNECTIONS: u64 = 16_384;

#[derive(Clone, Debug)]
pub struct Settings {
    /// `tls://` serves HTTPS.
    pub http_address: Address,
    /// Where replicas register. If its port is taken, any other will do.
    pub tunnel_address: Address,
    pub credentials: Credentials,
}

#[derive(Debug, thiserror::Error)]
pub enum IngressError {
    #[error("the scheduler cannot serve web endpoints at its --http-address: {0}")]
    Http(BindError),
    #[error("the scheduler cannot open a port for the replicas of web endpoints: {0}")]
    Tunnel(BindError),
    #[error("cannot start serving web endpoints: {0}")]
    Thread(#[from] io::Error),
}

enum Command {
    Rerouted,
    Serving { pool: String, container: u64, is_serving: bool },
    Fail(String),
    Stop,
}

/// Listens until it is dropped.
pub struct Ingress {
    http_address: Address,
    tunnel_address: Address,
    routes: Arc<Mutex<Routes>>,
    commands: mpsc::UnboundedSender<Command>,
    thread: Option<JoinHandle<()>>,
}

impl Ingress {
    /// Returns once it listens. `on_demand` is called at once when a request must wait, and otherwise up to four times
    /// a second for each pool whose demand has changed.
    pub fn start(
        settings: Settings,
        routes: Vec<Route>,
        on_demand: impl Fn(Demand) + Send + 'static,
    ) -> Result<Self, IngressError> {
        let routes = Arc::new(Mutex::new(Routes::new(routes)));
        let (commands, inbox) = mpsc::unbounded_channel();
        let (report, bound) = std::sync::mpsc::channel();
        let shared = routes.clone();
        let thread = crate::spawn_thread("scaler-ingress", move || async move {
            match bind(&settings).await {
                Ok((http, tunnel)) => {
                    let _ = report.send(Ok((http.address().clone(), tunnel.address().clone())));
                    serve(http, tunnel, settings.credentials, shared, Pools::new(on_demand), inbox).await;
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        let (http_address, tunnel_address) = bound.recv().map_err(io::Error::other)??;
        Ok(Self { http_address, tunnel_address, routes, commands, thread: Some(thread) })
    }

    /// With the real port if it was asked for any.
    pub fn http_address(&self) -> &Address {
        &self.http_address
    }

    pub fn tunnel_address(&self) -> &Address {
        &self.tunnel_address
    }

    /// Replaces all routes. Requests that are held for an endpoint that has gone are refused, and those on a pool
    /// with no route left are broken off.
    pub fn set_routes(&self, routes: Vec<Route>) {
        *self.routes.lock() = Routes::new(routes);
        let _ = self.commands.send(Command::Rerouted);
    }

    /// A replica gets requests only while its container is said to serve. Each `true` needs its `false` in the end.
    pub fn set_serving(&self, pool: &str, container: u64, is_serving: bool) {
        let _ = self.commands.send(Command::Serving { pool: pool.into(), container, is_serving });
    }

    /// Refuses the requests that are held for a pool whose container could not start.
    pub fn fail(&self, pool: &str) {
        let _ = self.commands.send(Command::Fail(pool.into()));
    }
}

impl Drop for Ingress {
    fn drop(&mut self) {
        let _ = self.commands.send(Command::Stop);
        self.thread.take().map(JoinHandle::join);
    }
}

async fn bind(settings: &Settings) -> Result<(Listener, Listener), IngressError> {
    let bind = |address| Listener::bind(address, &settings.credentials);
    let http = bind(&settings.http_address).await.map_err(IngressError::Http)?;
    let any_port = Address { port: 0, ..settings.tunnel_address.clone() };
    let tunnel = match bind(&settings.tunnel_address).await {
        Err(BindError::Taken(address)) => {
            tracing::warn!("{address} is in use, so the replicas of web endpoints get another port");
            bind(&any_port).await
        }
        other => other,
    };
    Ok((http, tunnel.map_err(IngressError::Tunnel)?))
}

async fn serve(
    http: Listener,
    tunnel: Listener,
    credentials: Credentials,
    routes: Arc<Mutex<Routes>>,
    pools: Rc<Pools>,
    mut inbox: mpsc::UnboundedReceiver<Command>,
) {
    let token = credentials.token.as_ref().map(Token::for_web);
    let proxy = Rc::new(Proxy { routes: routes.clone(), pools: pools.clone(), token, tls: http.address().tls });
    spawn_local(accept(http, move |incoming| proxy.clone().serve(incoming)));
    let replicas = Tunnel::new(credentials, pools.clone());
    spawn_local(accept(tunnel, move |incoming| replicas.clone().serve(incoming)));
    let mut ticker = tokio::time::interval(TICK);
    ticker.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = ticker.tick() => pools.tick(),
            command = inbox.recv() => match command {
                Some(Command::Rerouted) => pools.reroute(&routes.lock()),
                Some(Command::Serving { pool, container, is_serving }) => pools.set_serving(&pool, container, is_serving),
                Some(Command::Fail(pool)) => pools.fail(&pool),
                Some(Command::Stop) | None => return,
            },
        }
    }
}

async fn accept<F: Future<Output = ()> + 'static>(listener: Listener, serve: impl Fn(Incoming) -> F) {
    // Strangers must not use up the descriptors that the scheduler needs. A request takes two.
    let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX);
    let room = Arc::new(Semaphore::new(CONNECTIONS.min(descriptors / 4) as usize));
    while let Ok(place) = room.clone().acquire_owned().await {
        match listener.accept().await {
            Ok(incoming) => {
                let connection = serve(incoming);
                spawn_local(async move {
                    connection.await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection on {}: {error}", listener.address());
                tokio::time::sleep(TICK).await;
            }
        }
    }
}
