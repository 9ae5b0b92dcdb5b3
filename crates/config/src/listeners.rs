//! Finds addresses that contradict each other: two servers on one port, or a dial that reaches the wrong one.

use scaler_protocol::Address;

use crate::{Error, options::Settings};

/// The servers on this machine so far, each after its purpose.
#[derive(Default)]
pub(crate) struct Listeners(Vec<(&'static str, Address)>);

impl Listeners {
    /// Adds a server whose address comes from `key`.
    pub fn claim(
        &mut self,
        key: &str,
        purpose: &'static str,
        address: Address,
        settings: &Settings,
    ) -> Result<(), Error> {
        let overlaps = |other: &Address| other.host == address.host || other.is_wildcard() || address.is_wildcard();
        if let Some((rival, _)) = self.on_port(address.port).find(|(_, other)| overlaps(other)) {
            return Err(settings
                .error(key, format_args!("{purpose} and {rival} would both listen on port {}", address.port))
                .hint("give each its own port; by default a scheduler also takes the two after its own"));
        }
        self.0.push((purpose, address));
        Ok(())
    }

    /// Refuses the address under `key` if it reaches a server here that is not for `purpose`, or differs about TLS.
    pub fn check_dialled(&self, key: &str, purpose: &str, address: &Address, settings: &Settings) -> Result<(), Error> {
        let reaches =
            |server: &Address| server.host == address.host || server.dialable().host == address.dialable().host;
        let name = settings.name(key);
        match self.on_port(address.port).find(|(_, server)| reaches(server)) {
            Some((found, _)) if *found != purpose => Err(settings
                .error(key, format_args!("{name} is {address}, where {found} listens"))
                .hint(format_args!("give the address of {purpose}"))),
            Some((_, server)) if server.tls != address.tls => Err(settings
                .error(key, format_args!("{name} is {address}, but {purpose} listens on {server}"))
                .hint("use tls:// for both, or tcp:// for both")),
            _ => Ok(()),
        }
    }

    /// Port 0 is any free port, so it meets nothing.
    fn on_port(&self, port: u16) -> impl Iterator<Item = &(&'static str, Address)> {
        self.0.iter().filter(move |(_, address)| port != 0 && address.port == port)
    }
}
