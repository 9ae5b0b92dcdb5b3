//! `scaler_gui`: what a cluster is doing, in a browser and as Prometheus metrics.

mod door;
mod metrics;
mod routes;
mod timeline;
mod views;
mod watch;

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use scaler_config::{GuiConfig, WebAddress};
use scaler_monitor::Feed;
use scaler_protocol::Address;
use scaler_transport::TokenError;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use crate::{door::Door, routes::Site, watch::Watch};

/// After this much silence, not even heartbeats, the connection is given up for a new one.
const PATIENCE: Duration = Duration::from_secs(20);

/// Why `scaler_gui` could not serve.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Token(#[from] TokenError),
    #[error("cannot listen on {0}: {1}\n  hint: choose another port with --web-port, or host with --gui-address")]
    Listen(WebAddress, io::Error),
    #[error("{0}")]
    Io(#[from] io::Error),
}

/// Serves until the process is interrupted or terminated.
pub fn run(config: &GuiConfig) -> Result<(), Error> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(config))
}

async fn serve(config: &GuiConfig) -> Result<(), Error> {
    let credentials = config.security.dialling_credentials()?;
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (listener, address) = listen(config.web_address()).await?;
    if credentials.no_auth {
        tracing::warn!("authentication is off: whoever can reach the pages can read names and tracebacks");
    } else if !address.is_loopback() {
        tracing::warn!("the pages are plain HTTP: beyond a network that you trust, use a tunnel or a TLS proxy");
    }
    let spans = config.task_log_max_size as usize;
    let site = Arc::new(Site {
        door: Door::new(address, credentials.token.clone(), credentials.no_auth),
        watch: Mutex::new(Watch::new(config.monitor_address.clone(), config.status_report_interval, spans)),
        refresh: config.broadcast_interval,
    });
    site.door.print_link();
    scaler_config::announce_ready();

    let mut feed = Feed::new(config.monitor_address.clone(), credentials, PATIENCE);
    tokio::select! {
        result = axum::serve(listener, routes::router(site.clone())).into_future() => result?,
        () = follow(&mut feed, &site) => {}
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    feed.close().await;
    Ok(())
}

/// Gives the real port too, if any was asked for.
async fn listen(wanted: WebAddress) -> Result<(TcpListener, Address), Error> {
    let listener = TcpListener::bind((&*wanted.host, wanted.port)).await;
    let listener = listener.map_err(|error| Error::Listen(wanted.clone(), error))?;
    let bound = WebAddress { port: listener.local_addr()?.port(), ..wanted };
    tracing::info!("serving the pages and /metrics on {bound}");
    Ok((listener, Address { tls: false, host: bound.host, port: bound.port }))
}

async fn follow(feed: &mut Feed, site: &Site) {
    loop {
        let event = feed.next().await;
        let mut watch = site.watch.lock();
        watch.address.clone_from(feed.address());
        watch.on_feed(event, Instant::now());
    }
}
