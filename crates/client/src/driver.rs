//! The client's loop: links and a clock around the ledger.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use scaler_object_storage::{Remote, RemoteEvent};
use scaler_protocol::{Address, ClientId, Ending, Message, Open, Opened, Outcome, Role, TaskStatus};
use scaler_transport::{Link, LinkError, LinkEvent, LinkOptions, Vigil};
use tokio::time::Instant;

use crate::{
    ClientError, Options, Sink, Text,
    ledger::{Action, Ledger, Work},
    mailbox::{Answer, Mailbox, Request},
    requests::Requests,
};

/// Submissions that follow each other this closely, with this many unfinished, are a flood. The inbox is then read
/// on a timer, which spares the caller a system call for each. A caller that waits for anything ends that.
const FLOOD_GAP: Duration = Duration::from_micros(200);
const FLOOD_TASKS: usize = 64;
const POLL_INTERVAL: Duration = Duration::from_micros(500);
const RELEASE_DELAY: Duration = Duration::from_millis(50);

struct Driver {
    id: ClientId,
    options: Options,
    mailbox: Arc<Mailbox>,
    link: Link,
    storage: Remote,
    ledger: Ledger,
    state: Requests,
    /// Since when the scheduler has been out of reach, and why.
    away: Option<(Instant, LinkError)>,
    unasked: Vec<(Message, Answer)>,
    unanswered: VecDeque<(Message, Answer)>,
    requests: Vec<Request>,
    last_submission: Instant,
    polling: bool,
    end: Option<ClientError>,
}

pub(crate) async fn run(id: ClientId, options: Options, mailbox: Arc<Mailbox>) {
    let mut link =
        LinkOptions::new(options.address.clone(), Role::Client, Role::Scheduler, options.credentials.clone());
    (link.heartbeat_interval, link.patience) = (options.heartbeat_interval, options.timeout);
    let storage = LinkOptions { service: Role::Storage, ..link.clone() };
    // Silence is noticed halfway, which leaves the rest of the timeout for a new connection.
    (link.shortcut, link.patience) = (options.shortcut.clone(), (options.timeout / 2).max(Duration::from_secs(1)));
    let mut driver = Driver {
        id,
        options,
        link: Link::new(link),
        storage: Remote::new(storage, Some(Open { client: id, retention_ms: 0 })),
        ledger: Ledger::new(mailbox.accounts.clone()),
        state: Requests::default(),
        mailbox,
        away: Some((Instant::now(), LinkError::Unreachable("it does not answer".into()))),
        unasked: Vec::new(),
        unanswered: VecDeque::new(),
        requests: Vec::new(),
        last_submission: Instant::now(),
        polling: false,
        end: None,
    };
    let reason = driver.serve().await;
    driver.close(reason).await;
}

impl Driver {
    async fn serve(&mut self) -> ClientError {
        let alarm = tokio::time::sleep(self.options.timeout);
        tokio::pin!(alarm);
        let (mut is_armed, mut vigil) = (true, Vigil::start());
        loop {
            let mut rang = false;
            tokio::select! {
                () = self.mailbox.accounts.wake.notified() => {}
                event = self.link.next() => self.on_link_event(event),
                events = self.storage.next() => events.into_iter().for_each(|event| self.on_storage_event(event)),
                () = &mut alarm, if is_armed => (is_armed, rang) = (false, true),
            }
            self.mailbox.publish(std::mem::take(&mut self.ledger.news));
            let now = Instant::now();
            self.take_requests(now, rang);
            self.give_up_if_overdue(now);
            if let Some(reason) = self.end.take() {
                return reason;
            }
            self.flush(rang);
            if let Some(deadline) = self.deadline(now).filter(|deadline| !is_armed || *deadline < alarm.deadline()) {
                alarm.as_mut().reset(deadline);
                is_armed = true;
            }
            vigil.before_wait(self.ledger.unfinished() <= 1);
        }
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let poll = self.polling.then_some(now + POLL_INTERVAL);
        let release = self.ledger.owes_releases().then_some(now + RELEASE_DELAY);
        let timeout = self.away.as_ref().map(|(since, _)| *since + self.options.timeout).filter(|end| *end > now);
        [poll, release, timeout].into_iter().flatten().min()
    }

    fn take_requests(&mut self, now: Instant, rang: bool) {
        let mut inbox = self.mailbox.inbox.lock();
        std::mem::swap(&mut inbox.requests, &mut self.requests);
        if !self.requests.is_empty() {
            let is_busy = self.ledger.unfinished() + self.requests.len() >= FLOOD_TASKS;
            inbox.polled = is_busy && (inbox.polled || now - self.last_submission < FLOOD_GAP);
            self.last_submission = now;
        } else if rang {
            inbox.polled = false;
        }
        self.polling = inbox.polled;
        drop(inbox);
        let mut requests = std::mem::take(&mut self.requests);
        requests.drain(..).for_each(|request| self.on_request(request));
        self.requests = requests;
    }

    #[inline]
    fn on_request(&mut self, request: Request) {
        match request {
            Request::Submit(id, call, sink, scope) => self.ledger.submit(id, Work::Call(call), sink, scope),
            Request::Graph(graph, scope) => {
                for slot in &graph.outputs {
                    self.ledger.submit(slot.id, Work::Node(graph.clone()), Sink::Slot(slot.clone()), scope);
                }
            }
            Request::Upload(upload) => drop(self.ledger.upload(&upload)),
            Request::Store(upload, slot, scope) => {
                self.ledger.submit(slot.id, Work::Store(upload), Sink::Slot(slot), scope)
            }
            Request::Cancel(id) => self.ledger.cancel(id),
            Request::CancelStream(stream) => self.ledger.cancel_stream(&stream),
            Request::CancelScope(scope, slot) => {
                self.ledger.cancel_scope(scope);
                slot.finish(Outcome::cancelled(slot.id).into());
                self.ledger.news.awaited = true;
            }
            Request::Ask(question) => self.unasked.push(*question),
            Request::State(request, ticket) => self.state.add(*request, ticket),
            Request::Close => drop(self.end.get_or_insert(ClientError::Closed)),
        }
    }

    fn flush(&mut self, thoroughly: bool) {
        for action in self.ledger.flush(thoroughly) {
            match action {
                Action::Send(message) => self.link.send(message),
                Action::Put(upload) => self.storage.put(upload, self.id, self.id),
                Action::Get(object) => self.storage.get(object),
                Action::Reconnect => {
                    self.link.reset();
                    self.on_down(LinkError::Closed);
                }
            }
        }
        for (question, answer) in std::mem::take(&mut self.unasked) {
            match (&self.away, &question) {
                (None, _) => {
                    self.link.send(question.clone());
                    self.unanswered.push_back((question, answer));
                }
                (Some((_, error)), Message::Query(query)) if query.task.0 != 0 => {
                    let reason = format!("the scheduler is out of reach: {error}");
                    let _ =
                        answer.send(Ok(TaskStatus { state: "queued".into(), reason, ..TaskStatus::default() }.into()));
                }
                _ => self.unasked.push((question, answer)),
            }
        }
        if self.away.is_none() {
            self.state.send(|request| self.link.send(request));
        }
        self.link.flush();
        self.mailbox.accounts.take_dropped().into_iter().for_each(|object| self.storage.free(object));
        // Until a scheduler has answered, it is not known where storage is.
        if self.mailbox.connected.get().is_some() {
            self.storage.flush();
        }
        self.mailbox.publish(std::mem::take(&mut self.ledger.news));
    }

    fn on_link_event(&mut self, event: LinkEvent) {
        match event {
            LinkEvent::Up => {
                self.link.send(Open { client: self.id, retention_ms: 0 });
            }
            LinkEvent::Messages(messages) => messages.into_iter().for_each(|message| self.on_message(message)),
            LinkEvent::Down(error) => self.on_down(error),
        }
    }

    fn on_down(&mut self, error: LinkError) {
        self.ledger.on_disconnected();
        self.unasked.splice(..0, self.unanswered.drain(..));
        let now = Instant::now();
        let silence = if let LinkError::Silent(silence) = error { silence } else { Duration::ZERO };
        let since = self.away.take().map_or(now.checked_sub(silence).unwrap_or(now), |(since, _)| since);
        self.away = Some((since, error));
    }

    /// Fails what is waiting on a scheduler that stays away. The client works again if the scheduler returns.
    fn give_up_if_overdue(&mut self, now: Instant) {
        let Options { address, timeout, .. } = &self.options;
        let overdue = self.away.as_ref().filter(|(since, error)| error.is_permanent() || now >= *since + *timeout);
        let Some((_, error)) = overdue.cloned() else { return };
        if self.mailbox.connected.get().is_none() {
            self.end = Some(match error.is_permanent() {
                true => ClientError::Refused(address.clone(), error),
                false => ClientError::Unreachable(address.clone(), *timeout, error),
            });
            return;
        }
        let error = ClientError::Disconnected(address.clone(), error);
        self.ledger.abandon(Ending::Disconnected, &error.to_string());
        self.state.abandon(&error, &mut self.ledger.news);
        self.unasked.drain(..).for_each(|(_, answer)| drop(answer.send(Err(error.clone()))));
    }

    fn on_message(&mut self, message: Message) {
        match message {
            Message::Results(results) => {
                results.outcomes.into_iter().for_each(|outcome| self.ledger.on_outcome(outcome))
            }
            Message::Reply(reply) => self.state.on_reply(reply, &mut self.ledger.news),
            Message::Opened(opened) => self.on_opened(&opened),
            Message::ManagerName(named) => drop(self.mailbox.manager_names.lock().insert(named.manager, named.name)),
            Message::Output(output) if output.warning => self.mailbox.show(Text::Warning(output.text)),
            Message::Output(output) if output.stderr => self.mailbox.show(Text::Stderr(output.id.into(), output.text)),
            Message::Output(output) => self.mailbox.show(Text::Stdout(output.id.into(), output.text)),
            Message::Notice(notice) => self.mailbox.show(Text::Warning(notice.text)),
            Message::Shutdown(shutdown) if !shutdown.refused => {
                self.end = Some(ClientError::ShutDown(self.options.address.clone()));
            }
            Message::Shutdown(_) => self.answer(Err(ClientError::Protected)),
            Message::Status(_) | Message::TaskStatus(_) => self.answer(Ok(message)),
            _ => {}
        }
    }

    fn answer(&mut self, reply: Result<Message, ClientError>) {
        let _ = self.unanswered.pop_front().map(|(_, answer)| answer.send(reply));
    }

    fn on_opened(&mut self, opened: &Opened) {
        let advertised = opened.storage_address.parse::<Address>().ok();
        let advertised = advertised.map(|address| address.as_seen_through(&self.options.address));
        if let Some(address) = self.options.storage_address.clone().or(advertised) {
            self.storage.relocate(address, Duration::from_millis(opened.retention_ms.into()));
        }
        self.away = None;
        self.ledger.on_connected();
        self.state.on_connected();
        self.ledger.news.awaited |= self.mailbox.connected.set(Ok(())).is_ok();
    }

    fn on_storage_event(&mut self, event: RemoteEvent) {
        match event {
            RemoteEvent::Stored(id) => self.ledger.on_stored(id, Ok(())),
            RemoteEvent::Refused(id, reason) => self.ledger.on_stored(id, Err(&reason)),
            RemoteEvent::Fetched(segment) => match (segment.object().id, segment.load_with_spare()) {
                (id, Ok(bytes)) => self.ledger.on_fetched(id, bytes),
                (id, Err(error)) => self.ledger.on_unfetched(id, Some(&format!("cannot load the result: {error}"))),
            },
            RemoteEvent::Missing(id) => self.ledger.on_unfetched(id, None),
            RemoteEvent::Unfetched(id, reason) => self.ledger.on_unfetched(id, Some(&reason)),
            RemoteEvent::Interrupted => self.ledger.on_storage_interrupted(),
            RemoteEvent::Freed(_) => {}
        }
    }

    async fn close(mut self, reason: ClientError) {
        self.mailbox.inbox.lock().closed = Some(reason.clone());
        self.take_requests(Instant::now(), true);
        let ending = if let ClientError::ShutDown(_) = reason { Ending::ShutDown } else { Ending::Cancelled };
        self.ledger.abandon(ending, &reason.to_string());
        self.state.abandon(&reason, &mut self.ledger.news);
        for (_, answer) in self.unasked.drain(..).chain(self.unanswered.drain(..)) {
            let _ = answer.send(Err(reason.clone()));
        }
        let _ = self.mailbox.connected.set(Err(reason));
        self.ledger.news.awaited = true;
        self.mailbox.publish(std::mem::take(&mut self.ledger.news));
        self.mailbox.announcements.lock().closed = true;
        self.mailbox.announced.notify_all();
        tokio::join!(self.link.close(), self.storage.close());
    }
}
