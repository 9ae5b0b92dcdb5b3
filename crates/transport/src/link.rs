//! The dialling end of a link, which reconnects for as long as it exists.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use scaler_protocol::{Address, Farewell, Goodbye, Message, Role, random_u64};
use tokio::time::Interval;

use crate::{Credentials, LINGER, LinkError, Token, connection::Connection, ticker};

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const LAST_BACKOFF: Duration = Duration::from_millis(500);
/// How many waiting frames one call of `next` takes, so that the owner's other duties get their turn.
const FRAMES_PER_TURN: usize = 32;

/// Whom to dial, and as whom.
#[derive(Clone, Debug)]
pub struct LinkOptions {
    pub address: Address,
    /// The server's [`shortcut`](crate::Server::shortcut), used in place of the address while it exists.
    pub shortcut: Option<String>,
    pub role: Role,
    pub service: Role,
    pub credentials: Credentials,
    pub heartbeat_interval: Duration,
    /// How much silence ends a connection.
    pub patience: Duration,
}

impl LinkOptions {
    pub fn new(address: Address, role: Role, service: Role, credentials: Credentials) -> Self {
        let (heartbeat_interval, patience) = (Duration::from_secs(2), Duration::from_secs(60));
        Self { address, shortcut: None, role, service, credentials, heartbeat_interval, patience }
    }

    /// The first daemon may have created the token since this process started. A client or monitor that has none
    /// at all can be meant only for a cluster without one. A manager runs what it is sent, so it must be told.
    pub(crate) fn credentials(&self) -> Credentials {
        let token = self.credentials.token.clone().or_else(|| Token::load().ok().flatten());
        let no_auth = self.credentials.no_auth
            || std::env::var_os("SCALER_NO_AUTH").is_some_and(|value| value == "1")
            || token.is_none() && matches!(self.role, Role::Client | Role::Monitor);
        Credentials { token, no_auth, ..self.credentials.clone() }
    }
}

#[derive(Debug, PartialEq)]
pub enum LinkEvent {
    /// A new connection. Nothing sent before it will arrive.
    Up,
    Messages(Vec<Message>),
    /// The connection ended, or an attempt at one failed. Another attempt follows.
    Down(LinkError),
}

enum State {
    Dialling(BoxFuture<'static, Result<Connection, LinkError>>),
    Up(Box<Connection>),
    /// The connection ended behind messages that the owner must see first.
    Ended(LinkError),
}

/// A connection to a [`Server`](crate::Server) that comes back when it breaks.
pub struct Link {
    options: Arc<LinkOptions>,
    state: State,
    backoff: Duration,
    ticker: Interval,
}

impl Link {
    pub fn new(options: LinkOptions) -> Self {
        let options = Arc::new(options);
        Self { state: dial(&options, Duration::ZERO), options, backoff: Duration::ZERO, ticker: ticker() }
    }

    pub fn address(&self) -> &Address {
        &self.options.address
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Up(_))
    }

    /// As measured in the handshake.
    pub fn round_trip(&self) -> Duration {
        if let State::Up(connection) = &self.state { connection.round_trip } else { Duration::ZERO }
    }

    /// Queues a message for the current connection. With none, it is dropped.
    pub fn send(&mut self, message: impl Into<Message>) {
        if let State::Up(connection) = &mut self.state {
            connection.channel.push(message.into());
        }
    }

    /// Sends as much of the queue as credit allows.
    pub fn flush(&mut self) {
        if let State::Up(connection) = &mut self.state {
            while let Some(frame) = connection.channel.next_frame() {
                connection.send(frame);
            }
        }
    }

    /// Abandons the current connection for a new one.
    pub fn reset(&mut self) {
        self.state = dial(&self.options, Duration::ZERO);
    }

    /// Keeps the link alive until something happens. Cancelling it loses nothing.
    pub async fn next(&mut self) -> LinkEvent {
        let error = loop {
            let connection = match &mut self.state {
                State::Up(connection) => connection,
                State::Ended(error) => break error.clone(),
                State::Dialling(attempt) => match attempt.await {
                    Ok(connection) => {
                        self.state = State::Up(Box::new(connection));
                        self.backoff = Duration::ZERO;
                        return LinkEvent::Up;
                    }
                    Err(error) => break error,
                },
            };
            let mut messages = Vec::new();
            let result = tokio::select! {
                biased;
                _ = self.ticker.tick() => match connection.channel.tick() {
                    silence if silence > self.options.patience => Err(LinkError::Silent(self.options.patience)),
                    _ => Ok(()),
                },
                frame = connection.receive() => drain(connection, frame, self.options.service, &mut messages),
            };
            if let Err(error) = result {
                self.state = State::Ended(error);
            }
            self.flush();
            if !messages.is_empty() {
                return LinkEvent::Messages(messages);
            }
        };
        // The jitter keeps a thousand peers from returning in step.
        self.state = dial(&self.options, self.backoff.mul_f32(0.5 + (random_u64() % 512) as f32 / 1024.0));
        self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, LAST_BACKOFF);
        LinkEvent::Down(error)
    }

    /// Sends what is queued and says goodbye, waiting a moment at most.
    pub async fn close(mut self) {
        self.send(Goodbye { farewell: Farewell::Leaving, reason: String::new() });
        self.flush();
        let hung_up = async {
            while self.is_up() {
                self.next().await;
            }
        };
        let _ = tokio::time::timeout(LINGER, hung_up).await;
    }
}

fn dial(options: &Arc<LinkOptions>, delay: Duration) -> State {
    let options = options.clone();
    State::Dialling(Box::pin(async move {
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        Connection::dial(&options).await
    }))
}

/// Decodes one frame and those already waiting behind it.
fn drain(
    connection: &mut Connection,
    mut frame: Result<bytes::Bytes, LinkError>,
    service: Role,
    messages: &mut Vec<Message>,
) -> Result<(), LinkError> {
    for taken in 1.. {
        for message in connection.channel.receive(&frame?).map_err(LinkError::Garbled)? {
            match message {
                Message::Goodbye(goodbye) => return Err(LinkError::from_goodbye(&goodbye, service.name())),
                message => messages.push(message),
            }
        }
        let next = (taken < FRAMES_PER_TURN).then(|| connection.receive().now_or_never()).flatten();
        let Some(next) = next else { break };
        frame = next;
    }
    Ok(())
}
