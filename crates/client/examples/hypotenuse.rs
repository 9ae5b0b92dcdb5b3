//! Calls Python's `math.hypot` on a cluster's workers: `hypotenuse ADDRESS python3.11`.

use std::{
    env,
    error::Error,
    sync::Arc,
    time::{Duration, Instant},
};

use scaler_client::{Call, Client, Function, Options, Payload, Sink, Slot, Source};
use scaler_protocol::{Ending, Spec};
use scaler_transport::{Credentials, Token};

/// A pickle of `(math.hypot, ())`. `docs/protocol.md` gives the encodings that Python workers read.
const HYPOT: &[u8] = b"\x80\x02cmath\nhypot\n)\x86.";
const PATIENCE: Duration = Duration::from_secs(60);

fn inline(bytes: &[u8]) -> Payload {
    Payload::Inline(bytes.into())
}

fn float(number: f64) -> Source {
    Source::Value(inline(&[&b"f"[..], &number.to_le_bytes()].concat()))
}

fn main() -> Result<(), Box<dyn Error>> {
    let (Some(address), Some(runtime)) = (env::args().nth(1), env::args().nth(2)) else {
        return Err("give the scheduler's address and the workers' runtime, such as python3.11".into());
    };
    let client = Client::start(Options {
        address: address.parse()?,
        shortcut: None,
        storage_address: None,
        credentials: Credentials { token: Token::load()?, ..Credentials::default() },
        timeout: PATIENCE,
        heartbeat_interval: Duration::from_secs(2),
    })?;
    client.wait_until(Instant::now() + PATIENCE, || client.connected().is_some());
    client.connected().ok_or("the scheduler did not answer")??;

    let (name, hash) = ("hypot".into(), HYPOT.into());
    let spec = Spec { client: client.id(), tenant: client.id(), name, hash, runtime, ..Spec::default() };
    let function = Arc::new(Function::new(spec, &inline(HYPOT), &inline(b"")));
    let submit = |inputs| {
        let slot = Slot::new(client.next_id());
        let call = Call { function: function.clone(), arguments: inline(b""), inputs };
        client.submit(slot.id, call, Sink::Slot(slot.clone()), 0).map(|_| slot)
    };
    let face = submit(vec![float(3.0), float(4.0)])?;
    let diagonal = submit(vec![Source::Future(face), float(12.0)])?;

    client.wait_until(Instant::now() + PATIENCE, || diagonal.is_done_or_wake_me());
    let outcome = &diagonal.get().ok_or("no worker ran the tasks in time")?.outcome;
    match (outcome.ending, outcome.value.inline()) {
        (Ending::Returned, [b'f', number @ ..]) => println!("{}", f64::from_le_bytes(number.try_into()?)),
        (ending, _) => return Err(format!("the task ended as {ending:?}: {}", outcome.text()).into()),
    }
    client.close();
    Ok(())
}
