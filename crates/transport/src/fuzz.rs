//! Feeds the gate, the handshake and the decoder random and mutated bytes. `PROPTEST_CASES` makes a longer run.

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use futures::FutureExt;
use proptest::{prelude::*, sample::Index, test_runner::RngSeed};
use scaler_protocol::{limits::HANDSHAKE_BYTES, *};

use crate::{
    Credentials, ServerOptions, Token,
    channel::{Channel, decode_alone, encode_alone},
    gate::{self, Pass},
    handshake::{Introduction, Reception, Step, Verdict},
    scanner::Scanner,
};

fn config() -> ProptestConfig {
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() { ProptestConfig::default().cases } else { 3000 };
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

fn credentials(token: &str) -> Credentials {
    Credentials { token: Some(Token::new(token)), ..Credentials::default() }
}

fn samples() -> Vec<Message> {
    let capabilities = vec![Capability { name: "gpu".into(), amount: 1 }];
    let spec = Arc::new(Spec { name: "f".into(), function: b"code"[..].into(), capabilities, ..Spec::default() });
    let stored = Value::Stored(Object { id: ObjectId::default(), size: 9 });
    let inputs = vec![Input::of_task(TaskId(1)), Input::of_value(stored)];
    let task = Task { inputs, ..Task::new(TaskId(2), spec, [7; 40][..].into()) };
    vec![
        Introduction::new(Role::Client, Role::Scheduler, Duration::from_secs(1)).hello.into(),
        Proof { mac: vec![1; 32] }.into(),
        Welcome { mac: vec![1; 32], patience_ms: 1 }.into(),
        Tasks { tasks: vec![task.clone(); 3] }.into(),
        Join { held: vec![task], ..Join::default() }.into(),
        Results { outcomes: vec![Outcome::fault(1u64, Ending::Crashed, "why"); 3] }.into(),
        Cancel { ids: vec![1, 2, 3] }.into(),
        Fragment { data: encode_alone(Recall { count: 1 }), last: true }.into(),
        Status { workers: vec![WorkerStatus::default(); 2], ..Status::default() }.into(),
    ]
}

/// The bytes with a few changed, and perhaps cut short.
fn mutated(original: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), Just(0xff), Just(0x7f), Just(0), Just(7)];
    let changes = prop::collection::vec((any::<Index>(), byte), 0..6);
    (original, changes, prop::option::weighted(0.1, any::<Index>())).prop_map(|(mut bytes, changes, cut)| {
        changes.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
        bytes
    })
}

fn frames() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![9 => mutated(prop::sample::select(samples()).prop_map(encode_alone)), 1 => any::<Vec<u8>>()]
}

fn zmtp_stream() -> Vec<u8> {
    let greeting = [&[0xff; 1][..], &[0; 63], &[4, 6, 5], b"READY"].concat();
    [&greeting[..], &[0, 3, 1, 2, 3], &[2, 0, 0, 0, 0, 0, 0, 1, 0], &[9; 256], &[0, 0]].concat()
}

#[test]
fn every_sample_survives_the_codec() {
    for message in samples() {
        assert_eq!(decode_alone(&encode_alone(message.clone())), Ok(message));
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn decoding_allocates_no_more_than_a_multiple_of_the_frame(bytes in frames()) {
        let allocated = allocation_counter::measure(|| drop(Channel::default().receive(&bytes))).bytes_max;
        prop_assert!(allocated <= 128 * bytes.len() as u64 + (8 << 10), "{allocated} bytes for {}", bytes.len());
    }

    #[test]
    fn nobody_is_admitted_or_believed_without_the_token(frames in prop::collection::vec(frames(), 1..4)) {
        let options = ServerOptions::new(Role::Scheduler, credentials("secret"));
        let mut reception = Reception::default();
        let mut introduction = Introduction::new(Role::Manager, Role::Scheduler, Duration::ZERO);
        let _ = introduction.on_message(Challenge { nonce: vec![0; 32] }.into(), &options.credentials);
        for message in frames.iter().filter_map(|frame| decode_alone(frame).ok()) {
            let is_admitted = matches!(reception.on_message(message.clone(), &options, &[]), Verdict::Admit { .. });
            let is_believed = matches!(introduction.on_message(message, &options.credentials), Ok(Step::Done { .. }));
            prop_assert!(!is_admitted && !is_believed);
        }
    }

    #[test]
    fn the_gate_passes_a_stranger_no_long_frame(stream in mutated(Just(zmtp_stream()))) {
        let pass = Pass { socket_type: "DEALER", identity: [1; 16], trusted: Arc::new(AtomicBool::new(false)) };
        let mut passed = Vec::new();
        prop_assert!(gate::admit(&mut &stream[..], &mut passed, &pass).now_or_never().is_some());

        let mut rest = passed.get(64..).unwrap_or_default();
        while let [flags, after @ ..] = rest {
            let Some((length, body)) = after.split_at_checked(if flags & 2 == 0 { 1 } else { 8 }) else { break };
            let length = length.iter().fold(0u64, |length, byte| length << 8 | u64::from(*byte));
            prop_assert!(length <= HANDSHAKE_BYTES as u64 && flags & 1 == 0);
            rest = body.get(length as usize..).unwrap_or_default();
        }
    }

    #[test]
    fn the_scanner_judges_alike_however_the_bytes_are_split(stream in mutated(Just(zmtp_stream()[72..].to_vec())), piece in 1..20usize) {
        let mut scanner = Scanner::default();
        let in_pieces = stream.chunks(piece).try_for_each(|bytes| scanner.scan(bytes, 300));
        prop_assert_eq!(in_pieces, Scanner::default().scan(&stream, 300));
    }
}

#[test]
fn another_protocol_version_is_refused_naming_both() {
    let hello = Hello { version: 99, ..Introduction::new(Role::Client, Role::Scheduler, Duration::ZERO).hello };
    let verdict =
        Reception::default().on_message(hello.into(), &ServerOptions::new(Role::Scheduler, credentials("")), &[]);
    let Verdict::Refuse(Goodbye { reason, .. }) = verdict else { panic!("it was not refused") };
    assert!(reason.contains(&format!("version {PROTOCOL_VERSION} and the client version 99")), "{reason}");
}
