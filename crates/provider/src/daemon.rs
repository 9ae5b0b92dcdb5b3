//! The manager's loop: a link, a provider and a clock around the reconciler.

use std::{path::PathBuf, time::Duration};

use scaler_config::{LaunchConfig, ManagerConfig};
use scaler_host::Meter;
use scaler_protocol::{Capacity, Join, ManagerReport, Message, Retire, Role, printable, random_u64};
use scaler_transport::{Credentials, Link, LinkError, LinkEvent, LinkOptions};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};

use crate::{
    LaunchError,
    calls::{Call, Reply},
    reconciler::Reconciler,
    setup::Setup,
    subprocess::Provider,
};

/// Launches take seconds at best, so their deadlines need no finer clock.
const TICK: Duration = Duration::from_millis(200);
/// How long a provider has to remove what its launches shared.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(8);

/// Serves until the cluster shuts down, the scheduler stays away or `stops` says to stop, and then ends every launch.
/// A first message lets them drain, and a second does not. `on_ready` is called whenever it has joined the scheduler.
pub async fn run(
    config: &ManagerConfig,
    launching: &LaunchConfig,
    credentials: Credentials,
    python: PathBuf,
    mut stops: mpsc::Receiver<()>,
    on_ready: fn(),
) -> Result<(), LaunchError> {
    let Setup { join, policy, introduction } = Setup::new(config, launching, &credentials);
    let tag = policy.tag.as_str().to_owned();
    let mut provider = Provider::start(python, introduction).await.map_err(LaunchError::NoProvider)?;
    tracing::info!("worker manager {} launches workers under the tag {tag}", join.name);
    let mut options = LinkOptions::new(config.scheduler_address.clone(), Role::Manager, Role::Scheduler, credentials);
    options.heartbeat_interval = config.heartbeat_interval;
    let mut daemon = Daemon {
        config,
        join,
        on_ready,
        link: Link::new(options),
        reconciler: Reconciler::new(policy, random_u64()),
        meter: Meter::default(),
        now: Duration::ZERO,
        next_report: Duration::ZERO,
        problem: String::new(),
        has_joined: false,
        away_since: None,
        give_up: None,
        failure: None,
    };

    let ((calls, mut waiting_calls), (sent_replies, mut replies)) = (mpsc::channel(1), mpsc::channel(1));
    let answer = async {
        while let Some(call) = waiting_calls.recv().await {
            let _ = sent_replies.send(provider.call(&call).await).await;
        }
    };
    let served = tokio::select! {
        served = daemon.serve(&mut stops, &calls, &mut replies) => served,
        () = answer => Ok(()),
    };
    if daemon.reconciler.has_stopped()
        && let Ok(Reply::Refused { error } | Reply::Failed { error }) =
            timeout(CLOSE_TIMEOUT, provider.call(&Call::Close)).await
    {
        tracing::warn!("cannot remove what the launches shared: {}", printable(&error));
    }
    provider.stop().await;
    daemon.link.close().await;
    served?;
    if !daemon.reconciler.has_stopped() && daemon.reconciler.knows_of_launches() {
        let cause = if daemon.problem.is_empty() { "the service has not answered".into() } else { daemon.problem };
        return Err(LaunchError::LeftBehind { tag, cause });
    }
    daemon.failure.map_or(Ok(()), Err)
}

struct Daemon<'a> {
    config: &'a ManagerConfig,
    join: Join,
    on_ready: fn(),
    link: Link,
    reconciler: Reconciler,
    meter: Meter,
    now: Duration,
    next_report: Duration,
    /// The last that the log and the scheduler were told.
    problem: String,
    has_joined: bool,
    away_since: Option<Duration>,
    /// Once it is stopping, when to exit even if launches are left.
    give_up: Option<Duration>,
    /// Why it is stopping, if it was not told to.
    failure: Option<LaunchError>,
}

impl Daemon<'_> {
    async fn serve(
        &mut self,
        stops: &mut mpsc::Receiver<()>,
        calls: &mpsc::Sender<Call>,
        replies: &mut mpsc::Receiver<Reply>,
    ) -> Result<(), LaunchError> {
        let started = Instant::now();
        while !self.is_done() {
            if let Some(call) = self.reconciler.poll_call() {
                let _ = calls.send(call).await;
            }
            self.flush();
            let (mut event, mut reply, mut stop) = (None, None, false);
            tokio::select! {
                Some(()) = stops.recv() => stop = true,
                next = self.link.next() => event = Some(next),
                next = replies.recv() => reply = next,
                () = sleep(TICK) => {}
            }
            self.now = started.elapsed();
            self.reconciler.set_time(self.now);
            reply.into_iter().for_each(|reply| self.reconciler.handle_reply(reply));
            event.into_iter().try_for_each(|event| self.on_link_event(event))?;
            if stop {
                self.stop(self.give_up.is_none() && self.link.is_up());
            }
        }
        Ok(())
    }

    /// A service that fails, and holds nothing known, is not worth waiting for.
    fn is_done(&self) -> bool {
        let is_futile = self.reconciler.cannot_list() && !self.reconciler.knows_of_launches();
        self.give_up.is_some_and(|give_up| self.reconciler.has_stopped() || is_futile || self.now >= give_up)
    }

    fn stop(&mut self, gently: bool) {
        let patience = if gently { self.config.drain_timeout } else { Duration::ZERO };
        tracing::info!("ending every launch: running tasks have {patience:?} to finish");
        self.reconciler.stop(patience);
        let give_up = self.now + patience + LaunchConfig::CLEAN_UP_TIMEOUT;
        self.give_up = Some(self.give_up.unwrap_or(give_up).min(give_up));
        self.link.send(Capacity { draining: true, ..Capacity::default() });
    }

    fn on_link_event(&mut self, event: LinkEvent) -> Result<(), LaunchError> {
        match event {
            LinkEvent::Up if self.give_up.is_some() => {}
            LinkEvent::Up => {
                tracing::info!("connected to the scheduler at {}", self.config.scheduler_address);
                (self.away_since, self.has_joined, self.next_report) = (None, true, self.now);
                self.link.send(self.join.clone());
                self.reconciler.handle_connected();
            }
            LinkEvent::Messages(messages) => messages.into_iter().for_each(|message| self.on_message(message)),
            LinkEvent::Down(error) if error.is_permanent() && !self.has_joined => {
                return Err(LaunchError::Refused(self.config.scheduler_address.clone(), error));
            }
            LinkEvent::Down(error) => self.on_link_down(error),
        }
        Ok(())
    }

    fn on_link_down(&mut self, error: LinkError) {
        let ManagerConfig { scheduler_address: address, death_timeout, .. } = self.config;
        self.reconciler.handle_disconnected();
        if self.away_since.is_none() {
            tracing::warn!("waiting for the scheduler at {address}: {error}");
        }
        if self.now - *self.away_since.get_or_insert(self.now) >= *death_timeout && self.give_up.is_none() {
            self.failure = Some(LaunchError::Abandoned(address.clone(), *death_timeout, error));
            self.stop(false);
        }
    }

    fn on_message(&mut self, message: Message) {
        match message {
            Message::Opened(_) => (self.on_ready)(),
            Message::Scale(scale) => self.reconciler.handle_scale(scale.workers),
            Message::Launched(launched) => self.reconciler.handle_launched(&launched.managers),
            Message::Shutdown(_) => {
                tracing::info!("the cluster has been shut down");
                self.stop(false);
            }
            _ => {}
        }
    }

    fn flush(&mut self) {
        for name in self.reconciler.poll_retirements() {
            self.link.send(Retire { name });
        }
        if self.problem != self.reconciler.problem() {
            (self.problem, self.next_report) = (self.reconciler.problem().into(), self.now);
            match self.problem.as_str() {
                "" => tracing::info!("the problem has cleared"),
                problem => tracing::error!("{}", printable(problem)),
            }
        }
        if self.now >= self.next_report && self.give_up.is_none() {
            self.next_report = self.now + self.config.heartbeat_interval;
            self.meter.measure(std::iter::empty());
            let usage = self.meter.usage(std::process::id());
            self.link.send(ManagerReport { usage, problem: self.problem.clone(), ..ManagerReport::default() });
        }
        self.link.flush();
    }
}
