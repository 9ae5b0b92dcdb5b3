//! Links and servers on real sockets.

use std::time::Duration;

use scaler_protocol::{limits::FRAME_BYTES, *};
use scaler_transport::*;

fn credentials() -> Credentials {
    Credentials { token: Some(Token::new("secret")), ..Credentials::default() }
}

async fn serve(address: &Address, patience: Duration) -> Server {
    Server::bind(address, ServerOptions { patience, ..ServerOptions::new(Role::Scheduler, credentials()) })
        .await
        .unwrap()
}

async fn server_with_patience(patience: Duration) -> Server {
    serve(&"tcp://127.0.0.1:0".parse().unwrap(), patience).await
}

async fn connect(server: &mut Server) -> (Link, PeerId) {
    let mut link = Link::new(LinkOptions::new(server.address().clone(), Role::Client, Role::Scheduler, credentials()));
    let mut events = Vec::new();
    let arrival = async {
        server.next(&mut events).await;
    };
    assert_eq!(tokio::join!(link.next(), arrival).0, LinkEvent::Up);
    let [ServerEvent::Arrived(peer, Role::Client)] = events[..] else { panic!("{events:?}") };
    (link, peer)
}

/// Runs both ends until the link has this many messages.
async fn receive(link: &mut Link, server: &mut Server, count: usize) -> Vec<Message> {
    let (mut received, mut events) = (Vec::new(), Vec::new());
    server.flush();
    while received.len() < count {
        tokio::select! {
            event = link.next() => match event {
                LinkEvent::Messages(messages) => received.extend(messages),
                other => panic!("{other:?}"),
            },
            () = server.next(&mut events) => panic!("{events:?}"),
        }
    }
    received
}

fn chunk(offset: u64, bytes: usize) -> Message {
    Chunk { id: ObjectId::default(), offset, data: vec![offset as u8; bytes] }.into()
}

#[tokio::test]
async fn messages_of_any_size_arrive_whole_and_in_order() {
    let mut server = server_with_patience(Duration::from_secs(60)).await;
    let (mut link, peer) = connect(&mut server).await;
    let sent: Vec<_> =
        [0, 1, 3 * FRAME_BYTES, 5, FRAME_BYTES, 70_000].into_iter().zip(0..).map(|(size, n)| chunk(n, size)).collect();
    sent.iter().for_each(|message| server.send(peer, message.clone()));
    assert!(receive(&mut link, &mut server, sent.len()).await == sent);
}

#[tokio::test]
async fn a_peer_that_stops_reading_holds_up_nobody_and_misses_nothing() {
    let mut server = server_with_patience(Duration::from_secs(60)).await;
    let ((mut stalled, stalled_peer), (mut lively, lively_peer)) =
        (connect(&mut server).await, connect(&mut server).await);
    (0..30).for_each(|offset| server.send(stalled_peer, chunk(offset, 1 << 20)));
    server.send(lively_peer, Recall { count: 1 });

    assert_eq!(receive(&mut lively, &mut server, 1).await, [Recall { count: 1 }.into()]);
    assert!(server.is_backlogged(stalled_peer));
    assert_eq!(receive(&mut stalled, &mut server, 30).await.len(), 30);
}

#[tokio::test]
async fn a_silent_peer_is_dropped_and_then_returns() {
    let mut server = server_with_patience(Duration::from_millis(600)).await;
    let (mut link, peer) = connect(&mut server).await;
    let mut events = Vec::new();
    server.next(&mut events).await;
    assert_eq!(std::mem::take(&mut events), [ServerEvent::Departed(peer, Departure::Silent)]);

    let returned = async { while link.next().await != LinkEvent::Up {} };
    tokio::join!(returned, server.next(&mut events));
    assert!(matches!(events[..], [ServerEvent::Arrived(other, _)] if other != peer));
}

#[tokio::test]
async fn a_goodbye_is_told_from_a_break() {
    let mut server = server_with_patience(Duration::from_secs(60)).await;
    let ((polite, polite_peer), (abrupt, abrupt_peer)) = (connect(&mut server).await, connect(&mut server).await);
    let mut events = Vec::new();
    tokio::join!(polite.close(), server.next(&mut events));
    assert_eq!(std::mem::take(&mut events), [ServerEvent::Departed(polite_peer, Departure::Left)]);

    drop(abrupt);
    server.next(&mut events).await;
    assert_eq!(events, [ServerEvent::Departed(abrupt_peer, Departure::Broken)]);
}

#[tokio::test]
async fn peers_keep_their_links_while_a_thousand_others_come_and_go() {
    // Nothing runs the links that stay, so they send no heartbeats.
    let mut server = server_with_patience(Duration::from_secs(3600)).await;
    let mut staying = Vec::new();
    for number in 0..1000 {
        let (link, peer) = connect(&mut server).await;
        if number % 400 == 0 {
            staying.push((link, peer));
        } else {
            let mut events = Vec::new();
            tokio::join!(link.close(), server.next(&mut events));
        }
    }
    for (link, peer) in &mut staying {
        server.send(*peer, Recall { count: 1 });
        assert_eq!(receive(link, &mut server, 1).await, [Recall { count: 1 }.into()]);
    }
}
