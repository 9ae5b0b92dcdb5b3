//! The cluster that a Python program owns: the usual scheduler, storage and manager, in one child process.
//!
//! Standard input is a socket to the program. A [`Request`] comes in and a [`Reply`] goes out, each a line of JSON.
//! The cluster ends when the socket closes or the program dies.

use std::{
    io::{self, BufRead, Write},
    os::{fd::AsFd, unix::net::UnixStream},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use futures::{FutureExt, TryStreamExt, stream::FuturesUnordered};
use rustix::process::getppid;
use scaler_config::{SchedulerConfig, Stack};
use scaler_protocol::Address;
use scaler_scheduler::{Daemon, StartError, Stop, start_storage_thread};
use scaler_transport::{BindError, Credentials, Token};
use scaler_worker_manager::{Manager, Surroundings};
use serde::{Deserialize, Serialize};
use tokio::{io::AsyncReadExt, sync::mpsc};

/// The only argument of a `scaler_scheduler` that is to be an embedded cluster.
pub const FLAG: &str = "--embedded";
/// A child that the program forked may hold the socket open, so the program itself is watched too.
const PARENT_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// Commands that follow each other share one detached cluster.
const UNUSED_LINGER: Duration = Duration::from_secs(3);

#[derive(Deserialize)]
struct Request {
    /// What errors call the configuration.
    label: String,
    /// A file with a section for the scheduler, and perhaps for storage and one manager.
    stack: String,
    python_path: Vec<String>,
    /// The cluster outlives the program, and ends when nothing uses it.
    #[serde(default)]
    detached: bool,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Reply<'a> {
    Ready { address: String, monitor_address: String, shortcut: String, token: &'a str },
    Failed { error: String, is_configuration: bool },
}

pub fn main() -> Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut line = String::new();
    io::BufReader::new(&socket).read_line(&mut line)?;
    let request = serde_json::from_str(&line).context("standard input holds no request for a cluster")?;
    if let Err(error) = scaler_host::block_on(run(request, &socket))? {
        let is_configuration = error.is::<scaler_config::Error>();
        reply(&socket, &Reply::Failed { error: error.to_string(), is_configuration });
    }
    Ok(())
}

/// If the program has gone, the cluster is about to notice.
fn reply(mut socket: &UnixStream, reply: &Reply<'_>) {
    let _ = socket.write_all((serde_json::to_string(reply).unwrap_or_default() + "\n").as_bytes());
}

async fn run(request: Request, socket: &UnixStream) -> Result<()> {
    let parent = getppid();
    let Stack { scheduler, object_storage_server, mut worker_managers, .. } =
        Stack::from_text(&request.label, &request.stack)?;
    let mut scheduler = scheduler.ok_or_else(|| anyhow!("there is no section for the scheduler"))?;
    scheduler.logging.install("cluster")?;
    // With nowhere to keep a token, the cluster serves its own program alone.
    let token = Token::load_or_create().unwrap_or_else(|_| Token::random());
    let security = scheduler.security.clone();
    let credentials = Credentials {
        token: Some(token.clone()),
        tls_cert: security.tls_cert,
        tls_key: security.tls_key,
        tls_ca: security.tls_ca,
        no_auth: false,
    };

    if let Some(storage) = object_storage_server {
        let address = start_storage_thread(storage.bind_address, credentials.clone(), &storage.storage)?;
        scheduler.object_storage_address = Some(address);
    }
    let mut daemon = bind(scheduler, &credentials).await?;
    if request.detached {
        daemon.end_when_unused_for(UNUSED_LINGER);
    }
    let ready = Reply::Ready {
        address: daemon.address().to_string(),
        monitor_address: daemon.monitor_address().to_string(),
        shortcut: daemon.shortcut(),
        token: token.reveal(),
    };

    let mut signals = scaler_host::StopSignals::install()?;
    let program = socket.try_clone()?;
    program.set_nonblocking(true)?;
    let mut program = tokio::net::UnixStream::from_std(program)?;
    let stop = async {
        loop {
            tokio::select! {
                _ = program.read_u8(), if !request.detached => break,
                () = signals.next() => break,
                () = tokio::time::sleep(PARENT_CHECK_INTERVAL), if !request.detached => if getppid() != parent { break },
            }
        }
    };
    let Some(mut manager) = worker_managers.pop() else {
        reply(socket, &ready);
        daemon.run(stop.map(|()| Stop::ForNow)).await;
        return Ok(());
    };
    manager.scheduler_address = daemon.address().dialable();
    let surroundings = Surroundings { shortcut: Some(daemon.shortcut()), python_path: request.python_path };
    let manager = Manager::start(&manager, &credentials, surroundings).await?;
    let (stop_manager, manager_stops) = mpsc::channel(1);
    let scheduling = async {
        daemon.run(stop.map(|()| Stop::ForGood)).await;
        drop(stop_manager);
        Ok(())
    };
    let managing = manager.run(manager_stops, || reply(socket, &ready));
    // Unlike a join, this polls only the one that was woken.
    let both = FuturesUnordered::from_iter([scheduling.boxed_local(), managing.boxed_local()]);
    Ok(both.try_collect().await?)
}

/// A monitor port that nobody asked for is no reason to fail, and monitors find it through the main one.
async fn bind(mut config: SchedulerConfig, credentials: &Credentials) -> Result<Daemon, StartError> {
    match Daemon::bind(&config, credentials.clone()).await {
        Err(StartError::Bind(BindError::Taken(address)))
            if config.monitor_address.is_none() && address != config.bind_address =>
        {
            config.monitor_address = Some(Address { port: 0, ..address });
            Daemon::bind(&config, credentials.clone()).await
        }
        result => result,
    }
}
