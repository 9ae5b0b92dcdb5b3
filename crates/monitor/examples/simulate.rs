//! Serves the reports of a made-up cluster, for trying the monitors at any size: `simulate ADDRESS WORKERS`.

use std::{collections::HashSet, env, error::Error, time::Duration};

use scaler_monitor::Simulation;
use scaler_protocol::Role;
use scaler_transport::{Credentials, Server, ServerEvent, ServerOptions, Token};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let [address, workers] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: simulate ADDRESS WORKERS".into());
    };
    let credentials = Credentials { token: Some(Token::load_or_create()?), ..Credentials::default() };
    let mut server = Server::bind(&address.parse()?, ServerOptions::new(Role::Monitor, credentials)).await?;
    let mut simulation = Simulation::new(workers.parse()?);
    let mut reports = tokio::time::interval(Duration::from_secs(1));
    let (mut monitors, mut events) = (HashSet::new(), Vec::new());
    loop {
        tokio::select! {
            () = server.next(&mut events) => for event in events.drain(..) {
                match event {
                    ServerEvent::Arrived(peer, _) => monitors.insert(peer),
                    ServerEvent::Departed(peer, _) => monitors.remove(&peer),
                    ServerEvent::Message(..) => continue,
                };
            },
            _ = reports.tick() => {
                let status = simulation.advance();
                for &monitor in &monitors {
                    if !server.is_backlogged(monitor) {
                        server.send(monitor, status.clone());
                    }
                }
                server.flush();
            }
        }
    }
}
