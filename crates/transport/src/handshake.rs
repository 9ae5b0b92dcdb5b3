//! Versions, roles and the mutual proof of the token. No I/O.

use std::time::Duration;

use scaler_protocol::{Address, Challenge, Farewell, Goodbye, Hello, Message, PROTOCOL_VERSION, Proof, Role, Welcome};

use crate::{Credentials, LinkError, ServerOptions, token::random_bytes};

/// The server's side, for one peer.
#[derive(Default)]
pub(crate) struct Reception {
    challenged: Option<(Hello, [u8; 32])>,
}

pub(crate) enum Verdict {
    Continue(Challenge),
    Admit { welcome: Welcome, role: Role, peer_patience: Duration },
    Refuse(Goodbye),
}

impl Reception {
    /// `siblings` are the other services of this process, to which a misdirected peer is pointed.
    pub fn on_message(&mut self, message: Message, options: &ServerOptions, siblings: &[(Role, Address)]) -> Verdict {
        let refuse = |farewell, reason: String| Verdict::Refuse(Goodbye { farewell, reason });
        match (self.challenged.take(), message) {
            (None, Message::Hello(hello)) if hello.version != PROTOCOL_VERSION => refuse(
                Farewell::Refused,
                format!(
                    "the {} speaks protocol version {PROTOCOL_VERSION} and the {} version {}; install the same \
                     release of scaler-rs on both",
                    options.service.name(),
                    hello.role.name(),
                    hello.version
                ),
            ),
            (None, Message::Hello(hello)) if hello.service != options.service => {
                let right = siblings.iter().find(|(service, _)| *service == hello.service);
                refuse(Farewell::Misdialled, right.map(|(_, address)| address.to_string()).unwrap_or_default())
            }
            (None, Message::Hello(hello)) if hello.nonce.len() == 32 => {
                let nonce = random_bytes();
                self.challenged = Some((hello, nonce));
                Verdict::Continue(Challenge { nonce: nonce.into() })
            }
            (Some((hello, nonce)), Message::Proof(proof)) => {
                let credentials = &options.credentials;
                if !is_proven(credentials, "dialler", &hello.nonce, &nonce, &proof.mac) {
                    let reason = if proof.mac.is_empty() { "no token was given" } else { "the token is wrong" };
                    return refuse(Farewell::Unauthorized, reason.into());
                }
                let mac = mac(credentials, "server", &hello.nonce, &nonce);
                Verdict::Admit {
                    welcome: Welcome { mac, patience_ms: milliseconds(options.patience_with(hello.role)) },
                    role: hello.role,
                    peer_patience: Duration::from_millis(hello.patience_ms.into()),
                }
            }
            (_, other) => refuse(Farewell::Refused, format!("{} is out of place in the handshake", other.name())),
        }
    }
}

/// The dialler's side.
pub(crate) struct Introduction {
    pub hello: Hello,
    server_nonce: Option<Vec<u8>>,
}

pub(crate) enum Step {
    Reply(Proof),
    Done { peer_patience: Duration },
}

impl Introduction {
    pub fn new(role: Role, service: Role, patience: Duration) -> Self {
        let (nonce, patience_ms) = (random_bytes().into(), milliseconds(patience));
        Self { hello: Hello { version: PROTOCOL_VERSION, role, service, nonce, patience_ms }, server_nonce: None }
    }

    pub fn on_message(&mut self, message: Message, credentials: &Credentials) -> Result<Step, LinkError> {
        let ours = &self.hello.nonce;
        match (self.server_nonce.take(), message) {
            (_, Message::Goodbye(goodbye)) => Err(LinkError::from_goodbye(&goodbye, self.hello.service.name())),
            (None, Message::Challenge(challenge)) => {
                let mac = mac(credentials, "dialler", ours, &challenge.nonce);
                self.server_nonce = Some(challenge.nonce);
                Ok(Step::Reply(Proof { mac }))
            }
            (Some(theirs), Message::Welcome(welcome)) => {
                if !is_proven(credentials, "server", ours, &theirs, &welcome.mac) {
                    return Err(LinkError::Unproven);
                }
                Ok(Step::Done { peer_patience: Duration::from_millis(welcome.patience_ms.into()) })
            }
            (_, other) => Err(LinkError::Garbled(format!("{} is out of place in the handshake", other.name()))),
        }
    }
}

fn mac(credentials: &Credentials, side: &str, dialler_nonce: &[u8], server_nonce: &[u8]) -> Vec<u8> {
    let proof = credentials.token.as_ref().map(|token| token.prove(side, dialler_nonce, server_nonce));
    proof.map(|hash| hash.as_bytes().to_vec()).unwrap_or_default()
}

fn is_proven(credentials: &Credentials, side: &str, dialler_nonce: &[u8], server_nonce: &[u8], mac: &[u8]) -> bool {
    // Comparing a `Hash` takes constant time.
    let matches = |token: &crate::Token| token.prove(side, dialler_nonce, server_nonce) == *mac;
    credentials.no_auth || credentials.token.as_ref().is_some_and(matches)
}

fn milliseconds(duration: Duration) -> u32 {
    duration.as_millis().try_into().unwrap_or(u32::MAX)
}
