//! The real scheduler process, flooded over real sockets through 1,000 managers of ten simulated workers.
//!
//! Both ends give up after three seconds of silence, so a lost heartbeat shows as a broken link. `SCALER_SCHEDULER`
//! names the command, if it is not the one in `.venv`.

use std::{
    cell::Cell,
    env,
    error::Error,
    net::TcpListener,
    process::Command,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use scaler_benches::{introduction, results, tasks};
use scaler_protocol::{ClientId, Message, Open, Release, Role, Spec, TaskId};
use scaler_transport::{Credentials, Link, LinkEvent, LinkOptions, Token};

const MANAGERS: u64 = 1000;
const TASKS: u64 = 10_000_000;
const WINDOW: u64 = 500_000;

#[derive(Default)]
struct Counts {
    connections: Cell<u64>,
    breaks: Cell<u64>,
}

fn main() -> Result<(), Box<dyn Error>> {
    scaler_host::raise_descriptor_limit();
    let (token, port) = (Token::random(), TcpListener::bind("127.0.0.1:0")?.local_addr()?.port());
    let address = format!("tcp://127.0.0.1:{port}");
    let installed = concat!(env!("CARGO_MANIFEST_DIR"), "/../.venv/bin/scaler_scheduler");
    let mut scheduler = Command::new(env::var("SCALER_SCHEDULER").unwrap_or_else(|_| installed.into()))
        .args([&address, "-wt", "3", "-ll", "WARNING"])
        .env("SCALER_TOKEN", token.reveal())
        .spawn()?;
    let credentials = Credentials { token: Some(token), ..Credentials::default() };
    let options = LinkOptions::new(address.parse()?, Role::Manager, Role::Scheduler, credentials);
    let options = LinkOptions { patience: Duration::from_secs(3), ..options };
    let counts = Rc::new(Counts::default());
    let managers = tokio::task::LocalSet::new();
    let result = scaler_host::block_on(managers.run_until(async {
        for number in 0..MANAGERS {
            tokio::task::spawn_local(manage(number, options.clone(), counts.clone()));
        }
        while counts.connections.get() < MANAGERS {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        flood(LinkOptions { role: Role::Client, ..options }).await
    }));
    let memory = scaler_protocol::human_bytes(scaler_host::private_memory_bytes(scheduler.id()).unwrap_or(0));
    scheduler.kill()?;
    let rate = TASKS as f64 / result??.as_secs_f64();
    println!("{MANAGERS} managers: {rate:.0} tasks/s, {} broken links, {memory} in the scheduler", counts.breaks.get());
    Ok(())
}

async fn manage(number: u64, options: LinkOptions, counts: Rc<Counts>) {
    let (mut link, mut is_up) = (Link::new(options), false);
    loop {
        match link.next().await {
            LinkEvent::Up => {
                is_up = true;
                counts.connections.update(|count| count + 1);
                introduction(number, 10, 8).into_iter().for_each(|message| link.send(message));
            }
            LinkEvent::Down(_) => counts.breaks.update(|count| count + u64::from(std::mem::take(&mut is_up))),
            LinkEvent::Messages(messages) => {
                for message in messages {
                    if let Message::Tasks(body) = message {
                        link.send(results(&body.tasks));
                    }
                }
            }
        }
        link.flush();
    }
}

async fn flood(options: LinkOptions) -> Result<Duration, Box<dyn Error>> {
    let (mut link, client) = (Link::new(options), ClientId(1));
    let spec = Arc::new(Spec { client, tenant: client, ..Spec::default() });
    let (start, mut submitted, mut delivered) = (Instant::now(), 0, 0);
    while delivered < TASKS {
        match link.next().await {
            LinkEvent::Up => link.send(Open { client, retention_ms: 0 }),
            LinkEvent::Down(error) => return Err(error.into()),
            LinkEvent::Messages(messages) => {
                for message in messages {
                    if let Message::Results(body) = message {
                        delivered += body.outcomes.len() as u64;
                        link.send(Release { ids: body.outcomes.iter().map(|outcome| TaskId(outcome.id)).collect() });
                    }
                }
            }
        }
        let end = TASKS.min(delivered + WINDOW);
        link.send(tasks(&spec, submitted + 1..end + 1));
        submitted = end;
        link.flush();
    }
    Ok(start.elapsed())
}
