//! The options for TLS and authentication, which every command has.

use std::path::PathBuf;

use scaler_protocol::Address;
use scaler_transport::{Credentials, Token, TokenError};

use crate::{
    Error,
    options::{Settings, optional, options, switch, syntax::FILE},
};

options! {
    /// How links are protected.
    #[derive(Default)]
    pub struct Security {
        /// The PEM certificate chain to present when listening on a tls:// address.
        tls_cert: Option<PathBuf> = optional("tls_cert", FILE).short("tc"),
        /// The PEM private key of that certificate.
        tls_key: Option<PathBuf> = optional("tls_key", FILE).short("tk"),
        /// The PEM certificates to trust when dialling a tls:// address.
        tls_ca: Option<PathBuf> = optional("tls_ca", FILE).otherwise("the system's"),
        /// Do without the token. Whoever can reach the cluster can then run code on it.
        no_auth: bool = switch("no_auth"),
    }
}

impl Security {
    /// For a process that only dials. It looks for a token again at each attempt, if it has none yet.
    pub fn dialling_credentials(&self) -> Result<Credentials, TokenError> {
        Ok(self.credentials(Token::load()?))
    }

    /// For a process that listens. The first one creates the user's token.
    pub fn serving_credentials(&self) -> Result<Credentials, TokenError> {
        if self.no_auth {
            tracing::warn!("authentication is off: whoever can reach this process can run code on the cluster");
            return self.dialling_credentials();
        }
        Ok(self.credentials(Some(Token::load_or_create()?)))
    }

    fn credentials(&self, token: Option<Token>) -> Credentials {
        let Self { tls_cert, tls_key, tls_ca, no_auth } = self.clone();
        Credentials { token, no_auth, tls_cert, tls_key, tls_ca }
    }

    /// Refuses to listen with TLS on the address under `key` without the means to.
    pub(crate) fn check_listener(&self, key: &str, address: &Address, settings: &Settings) -> Result<(), Error> {
        if !address.tls || (self.tls_cert.is_some() && self.tls_key.is_some()) {
            return Ok(());
        }
        let absent = ["tls_cert", "tls_key"].into_iter().filter(|key| !settings.has(key));
        let absent: Vec<_> = absent.map(|key| settings.name(key)).collect();
        Err(settings
            .error(key, format_args!("listening on {address} needs a certificate and its key"))
            .hint(format_args!("set {}, or use tcp://", absent.join(" and "))))
    }
}
