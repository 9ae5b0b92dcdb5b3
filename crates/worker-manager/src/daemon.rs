//! The manager's loop: sockets, processes and a clock around the agent.

use std::{future::poll_fn, time::Duration};

use scaler_config::ManagerConfig;
use scaler_host::Meter;
use scaler_protocol::{Address, ManagerReport, Message, Opened, WorkerStatus, human_bytes, printable};
use scaler_transport::{Credentials, LinkError, LinkEvent, Vigil};
use tokio::{sync::mpsc, time::Instant};

use crate::{
    Container, ManagerError, Surroundings,
    agent::{Agent, WorkerNumber},
    native::Native,
    setup,
};

/// How often the rings are read while workers have queues, which spares each task a system call.
const POLL_INTERVAL: Duration = Duration::from_millis(8);
const MEMORY_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// After a change of workers, how soon the scheduler hears of it.
const REPORT_DELAY: Duration = Duration::from_millis(100);
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

pub struct Manager {
    config: ManagerConfig,
    agent: Agent<Native>,
    started: Instant,
    meter: Meter,
    buffer: Vec<u8>,
    polling: bool,
    next_report: Duration,
    next_memory_check: Duration,
    /// The last that the scheduler was told: how many workers there are, and why no more can start.
    reported: (usize, String),
    has_been_ready: bool,
    /// Since when the scheduler has been out of reach, and why.
    away: Option<(Duration, LinkError)>,
    has_joined: bool,
    /// When to stop even with tasks running.
    end: Option<Duration>,
}

impl Manager {
    pub async fn start(
        config: &ManagerConfig,
        credentials: &Credentials,
        surroundings: Surroundings,
    ) -> Result<Self, ManagerError> {
        Ok(Self::around(setup::agent(config, credentials, surroundings).await?, config))
    }

    pub fn in_container(
        config: &ManagerConfig,
        credentials: &Credentials,
        shortcut: Option<String>,
        container: Container,
    ) -> Result<Self, ManagerError> {
        Ok(Self::around(setup::container_agent(config, credentials, shortcut, container)?, config))
    }

    fn around(agent: Agent<Native>, config: &ManagerConfig) -> Self {
        Self {
            config: config.clone(),
            agent,
            started: Instant::now(),
            meter: Meter::default(),
            buffer: Vec::new(),
            polling: false,
            next_report: Duration::ZERO,
            next_memory_check: Duration::ZERO,
            reported: (0, String::new()),
            has_been_ready: false,
            away: None,
            has_joined: false,
            end: None,
        }
    }

    /// Serves until the cluster shuts down or `stops` says to stop: a first message drains, and a second or the
    /// channel's closing stops at once. No worker outlives it. `on_ready` is called once it has joined the scheduler
    /// with the workers that it should have.
    pub async fn run(mut self, stops: mpsc::Receiver<()>, on_ready: impl FnMut()) -> Result<(), ManagerError> {
        let result = self.serve(stops, on_ready).await;
        let Native { link, processes, .. } = self.agent.machine;
        if let Some(template) = processes.template {
            template.stop().await;
        }
        link.close().await;
        result
    }

    async fn serve(&mut self, mut stops: mpsc::Receiver<()>, mut on_ready: impl FnMut()) -> Result<(), ManagerError> {
        let alarm = tokio::time::sleep_until(self.started);
        tokio::pin!(alarm);
        let mut vigil = Vigil::start();
        loop {
            let (mut link_event, mut exit, mut storage_events, mut stop) = (None, None, Vec::new(), None);
            let Native { link, storage, processes, .. } = &mut self.agent.machine;
            tokio::select! {
                asked = stops.recv() => stop = Some(asked.is_some()),
                event = link.next() => link_event = Some(event),
                events = storage.next() => storage_events = events,
                ended = poll_fn(|context| processes.poll_next(context)) => exit = ended,
                () = &mut alarm => {}
            }
            let now = self.started.elapsed();
            self.agent.set_time(now);
            self.agent.collect_reports(&mut self.buffer);
            storage_events.into_iter().for_each(|event| self.agent.on_storage_event(event));
            exit.into_iter().for_each(|(number, cause)| self.on_exit(number, cause));
            stop.into_iter().for_each(|gently| self.on_stop(gently, now));
            link_event.into_iter().try_for_each(|event| self.on_link_event(event, now))?;
            self.check_memory(now);
            if !self.has_been_ready && self.agent.keeps_failing_to_start_workers() {
                return Err(ManagerError::NoWorkers(printable(self.agent.problem())));
            }
            if self.agent.machine.processes.has_lost_thread {
                self.agent.drain();
            }
            self.flush(now, &mut on_ready);
            self.end = self.end.or(self.agent.is_draining().then_some(Duration::MAX));
            if self.end.is_some_and(|end| now >= end || self.agent.is_idle()) {
                return Ok(());
            }
            // Waking early is harmless, and cheaper than moving the alarm for each task.
            let deadline = self.started + self.deadline(now);
            if alarm.is_elapsed() || deadline < alarm.deadline() {
                alarm.as_mut().reset(deadline);
            }
            vigil.before_wait(self.agent.has_at_most_one_task());
        }
    }

    fn flush(&mut self, now: Duration, on_ready: &mut impl FnMut()) {
        self.flush_agent();
        while self.polling != self.agent.is_flooded() {
            self.polling = !self.polling;
            self.agent.machine.processes.by_number.values().for_each(|process| process.desk.set_polled(self.polling));
            if !self.polling {
                self.agent.collect_reports(&mut self.buffer);
                self.flush_agent();
            }
        }
        let (problem, is_ready) = (self.agent.problem(), !self.has_been_ready && self.agent.is_ready());
        if problem != self.reported.1 && !problem.is_empty() {
            tracing::error!("{}", printable(problem));
        }
        if now >= self.next_report || problem != self.reported.1 || is_ready {
            self.measure_and_report(now);
        } else if self.agent.machine.processes.by_number.len() != self.reported.0 {
            self.next_report = self.next_report.min(now + REPORT_DELAY);
        }
        self.agent.machine.link.flush();
        self.agent.machine.storage.flush();
        if is_ready {
            self.has_been_ready = true;
            on_ready();
        }
    }

    /// A new worker is reported ahead of its slot and its results, so whoever has seen those finds it in the status.
    fn flush_agent(&mut self) {
        if std::mem::take(&mut self.agent.machine.processes.has_unreported_worker) {
            let report = self.report();
            self.agent.machine.link.send(report);
        }
        self.agent.flush();
    }

    fn deadline(&self, now: Duration) -> Duration {
        let poll = self.polling.then_some(now + POLL_INTERVAL);
        let memory = self.config.memory_limit.map(|_| self.next_memory_check);
        let deadlines = [poll, memory, self.end, self.agent.deadline(), Some(self.next_report)];
        deadlines.into_iter().flatten().fold(now + LONGEST_SLEEP, Duration::min)
    }

    fn on_stop(&mut self, gently: bool, now: Duration) {
        let drains = gently && self.end.is_none_or(|end| end == Duration::MAX) && self.agent.machine.link.is_up();
        if drains && !self.agent.is_idle() {
            tracing::info!("draining: running tasks have {:?} to finish", self.config.drain_timeout);
        }
        self.agent.drain();
        self.end = Some(if drains { now + self.config.drain_timeout } else { now });
    }

    fn on_exit(&mut self, number: WorkerNumber, cause: String) {
        let complaint = self.agent.machine.processes.by_number.get_mut(&number).and_then(|p| p.complaint.take());
        self.agent.on_worker_exit(number, &complaint.unwrap_or(cause));
        self.agent.machine.processes.by_number.remove(&number);
    }

    fn on_link_event(&mut self, event: LinkEvent, now: Duration) -> Result<(), ManagerError> {
        let address = &self.config.scheduler_address;
        match event {
            LinkEvent::Up => {
                tracing::info!("connected to the scheduler at {address}");
                (self.away, self.has_joined, self.next_report) = (None, true, now);
                self.agent.on_connected(self.agent.machine.link.round_trip());
            }
            LinkEvent::Messages(messages) => messages.into_iter().for_each(|message| self.on_message(message, now)),
            LinkEvent::Down(error) if error.is_permanent() && !self.has_joined => {
                return Err(ManagerError::Refused(address.clone(), error));
            }
            LinkEvent::Down(error) => {
                self.agent.on_disconnected();
                if self.away.as_ref().is_none_or(|(_, known)| *known != error) {
                    tracing::warn!("waiting for the scheduler at {address}: {error}");
                }
                let since = self.away.take().map_or(now, |(since, _)| since);
                if now - since >= self.config.death_timeout {
                    return Err(ManagerError::Abandoned(address.clone(), self.config.death_timeout, error));
                }
                self.away = Some((since, error));
            }
        }
        Ok(())
    }

    fn on_message(&mut self, message: Message, now: Duration) {
        match &message {
            Message::Opened(opened) => self.locate_storage(opened),
            Message::Shutdown(_) => {
                tracing::info!("the cluster has been shut down");
                self.on_stop(false, now);
            }
            Message::Retire(_) if self.end.is_none() => {
                tracing::info!("retiring once the running tasks have finished");
                self.agent.drain();
                self.end = Some(Duration::MAX);
            }
            _ => {}
        }
        self.agent.on_message(message);
    }

    fn locate_storage(&mut self, opened: &Opened) {
        let advertised = opened.storage_address.parse::<Address>().ok();
        let advertised = advertised.map(|address| address.as_seen_through(&self.config.scheduler_address));
        if let Some(address) = self.config.object_storage_address.clone().or(advertised) {
            self.agent.machine.storage.relocate(address, Duration::ZERO);
        }
    }

    fn check_memory(&mut self, now: Duration) {
        let Some(limit) = self.config.memory_limit.filter(|_| now >= self.next_memory_check) else { return };
        self.next_memory_check = now + MEMORY_CHECK_INTERVAL;
        let usages = (self.agent.machine.processes.by_number.iter())
            .filter_map(|(number, process)| Some((*number, scaler_host::private_memory_bytes(process.pid?)?)));
        for (number, usage) in usages.filter(|(_, usage)| *usage > limit).collect::<Vec<_>>() {
            let (usage, limit) = (human_bytes(usage), human_bytes(limit));
            let text = format!("a worker process used {usage} of memory, past its manager's --memory-limit of {limit}");
            self.agent.on_worker_out_of_memory(number, &text);
        }
    }

    /// The workers as they are now, with their usage as it was last measured.
    fn report(&self) -> ManagerReport {
        let Native { processes, cache, .. } = &self.agent.machine;
        let workers = self.agent.worker_statuses().map(|(number, status)| {
            let pid = processes.by_number.get(&number).and_then(|process| process.pid).unwrap_or(0);
            WorkerStatus { pid, usage: self.meter.usage(pid), ..status }
        });

        ManagerReport {
            usage: self.meter.usage(std::process::id()),
            workers: workers.collect(),
            cache_bytes: cache.bytes,
            problem: self.agent.problem().into(),
        }
    }

    fn measure_and_report(&mut self, now: Duration) {
        let processes = &self.agent.machine.processes.by_number;
        self.meter.measure(processes.values().filter_map(|process| process.pid));
        let report = self.report();

        let is_settling = report.workers.iter().any(|worker| worker.state == "starting");
        self.next_report = now + if is_settling { REPORT_DELAY } else { self.config.heartbeat_interval };
        self.reported = (processes.len(), report.problem.clone());
        self.agent.machine.link.send(report);
    }
}
