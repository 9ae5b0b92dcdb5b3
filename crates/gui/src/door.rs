//! Decides who may see the pages: holders of the token, and browsers that have opened a single-use link.

use std::{
    io::{self, Write},
    net::IpAddr,
    sync::OnceLock,
};

use axum::http::{HeaderMap, header};
use parking_lot::Mutex;
use scaler_protocol::Address;
use scaler_transport::Token;

pub(crate) struct Door {
    /// Where the server listens.
    address: Address,
    open: bool,
    token: OnceLock<Token>,
    /// The secret in the one link that works at present.
    code: Mutex<Token>,
    /// The secret in the cookies, which are good until this process ends.
    session: Token,
}

impl Door {
    pub fn new(address: Address, token: Option<Token>, open: bool) -> Self {
        let token = token.map_or_else(OnceLock::new, OnceLock::from);
        Self { address, open, token, code: Mutex::new(Token::random()), session: Token::random() }
    }

    pub fn link(&self) -> String {
        let origin = self.address.dialable().to_string().replacen("tcp", "http", 1);
        if self.open { format!("{origin}/") } else { format!("{origin}/login?code={}", self.code.lock().reveal()) }
    }

    /// The link is a credential, so it goes to whoever started the process and never to a log file.
    pub fn print_link(&self) {
        let note = if self.open { "" } else { " (the link works once)" };
        let _ = writeln!(io::stdout(), "Open {}{note}", self.link());
    }

    /// Spends the link with this code, and gives the `Set-Cookie` header that it buys.
    pub fn redeem(&self, code: &str) -> Option<String> {
        let mut current = self.code.lock();
        current.matches(code).then(|| {
            *current = Token::random();
            format!("{}={}; Path=/; HttpOnly; SameSite=Lax", self.cookie_name(), self.session.reveal())
        })
    }

    pub fn admits(&self, headers: &HeaderMap) -> bool {
        let values = |name| headers.get_all(name).into_iter().filter_map(|value| str::from_utf8(value.as_bytes()).ok());
        let mut cookies = values(header::COOKIE).flat_map(|list| list.split(';'));
        self.open && values(header::HOST).all(|host| self.is_own_name(host))
            || values(header::AUTHORIZATION).any(|credentials| self.is_token(credentials))
            || cookies.any(|cookie| self.is_session(cookie))
    }

    fn is_token(&self, credentials: &str) -> bool {
        let Some((scheme, given)) = credentials.split_once(' ') else { return false };
        // The first daemon may have created the token since this process started.
        let load = || Token::load().ok().flatten().map(|token| self.token.get_or_init(|| token));
        scheme.eq_ignore_ascii_case("bearer")
            && self.token.get().or_else(load).is_some_and(|token| token.matches(given))
    }

    fn is_session(&self, cookie: &str) -> bool {
        cookie
            .trim()
            .split_once('=')
            .is_some_and(|(name, value)| name == self.cookie_name() && self.session.matches(value))
    }

    /// Any web site can point a name of its own at loopback, and would then be allowed to read an open server there.
    fn is_own_name(&self, host: &str) -> bool {
        let name = host.rsplit_once(':').filter(|_| !host.ends_with(']')).map_or(host, |(name, _)| name);
        let is_literal = name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        !self.address.is_loopback() || is_literal || name.eq_ignore_ascii_case("localhost")
    }

    /// Browsers share cookies between the ports of a host.
    fn cookie_name(&self) -> String {
        format!("scaler_gui_{}", self.address.port)
    }
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderName;

    use super::*;

    fn door(open: bool) -> Door {
        Door::new("tcp://127.0.0.1:8081".parse().unwrap(), Some(Token::new("secret")), open)
    }

    fn admits(door: &Door, name: HeaderName, value: &str) -> bool {
        door.admits(&HeaderMap::from_iter([(name, value.parse().unwrap())]))
    }

    #[test]
    fn only_the_whole_token_is_a_bearer_credential() {
        let attempts = ["Bearer secret", "bearer secret", "Bearer secre", "Bearer ", "Basic secret", "secret"];
        let admitted = attempts.map(|value| admits(&door(false), header::AUTHORIZATION, value));
        assert_eq!(admitted, [true, true, false, false, false, false]);
        assert!(!door(false).admits(&HeaderMap::new()));
    }

    #[test]
    fn a_link_buys_one_cookie_which_is_neither_the_token_nor_the_code() {
        let door = door(false);
        let link = door.link();
        let code = link.strip_prefix("http://127.0.0.1:8081/login?code=").unwrap();
        assert_eq!(door.redeem(""), None);

        let header = door.redeem(code).unwrap();

        assert_eq!(door.redeem(code), None);
        assert!(!header.contains(code) && !header.contains("secret"));
        assert!(admits(&door, header::COOKIE, &format!("other=1; {}", header.split(';').next().unwrap())));
        assert!(!admits(&door, header::COOKIE, &format!("scaler_gui_8081={code}")));
    }

    #[test]
    fn an_open_server_on_loopback_answers_only_to_its_own_names() {
        let hosts = ["localhost:8081", "127.0.0.1:8081", "[::1]:8081", "[::1]", "elsewhere.example:8081"];
        assert_eq!(hosts.map(|host| admits(&door(true), header::HOST, host)), [true, true, true, true, false]);
    }
}
