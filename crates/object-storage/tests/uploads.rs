//! The server, against a peer that uploads by hand.

use std::time::Duration;

use scaler_object_storage::{Limits, Remote, RemoteEvent, StorageServer};
use scaler_protocol::{limits::CHUNK_BYTES, *};
use scaler_transport::{Credentials, Link, LinkEvent, LinkOptions, Token};

const CHUNK: u64 = CHUNK_BYTES as u64;

/// Runs the test against a server with this much memory, giving it the means to dial.
async fn with_server(memory_bytes: u64, test: impl AsyncFnOnce(LinkOptions)) {
    let credentials = Credentials { token: Some(Token::new("secret")), ..Credentials::default() };
    let limits = Limits { memory_bytes, memory_objects: 9, spill_directory: std::env::temp_dir(), spill_bytes: None };
    let server = StorageServer::bind(&"tcp://127.0.0.1:0".parse().unwrap(), credentials.clone(), limits).await.unwrap();
    let options = LinkOptions::new(server.address().clone(), Role::Client, Role::Storage, credentials);
    server.run(test(options)).await;
}

async fn exchange(link: &mut Link, messages: Vec<Message>) -> Vec<Message> {
    while !link.is_up() {
        link.next().await;
    }
    messages.into_iter().for_each(|message| link.send(message));
    link.flush();
    let LinkEvent::Messages(replies) = link.next().await else { panic!("the link went down") };
    replies
}

async fn fetch(options: &LinkOptions, id: ObjectId) -> Option<Vec<u8>> {
    let mut remote = Remote::new(options.clone(), None);
    remote.get(id);
    remote.flush();
    match remote.next().await.remove(0) {
        RemoteEvent::Fetched(segment) => Some(segment.load().unwrap().to_vec()),
        RemoteEvent::Missing(_) => None,
        other => panic!("{other:?}"),
    }
}

fn chunk(id: ObjectId, index: u64) -> Message {
    Chunk { id, offset: index * CHUNK, data: vec![index as u8; CHUNK_BYTES] }.into()
}

#[tokio::test]
async fn no_partial_object_is_ever_served_from_memory_or_disk() {
    for memory_bytes in [0, 1 << 30] {
        with_server(memory_bytes, async |options| {
            let id = ObjectId::fresh();
            let have = Message::from(Have { object: Object { id, size: 2 * CHUNK }, ..Have::default() });
            let mut link = Link::new(options.clone());
            exchange(&mut link, vec![have.clone()]).await;
            exchange(&mut link, vec![chunk(id, 0), Query::default().into()]).await;
            assert_eq!(fetch(&options, id).await, None);

            link.reset();
            assert_eq!(fetch(&options, id).await, None);
            exchange(&mut link, vec![have]).await;
            assert_eq!(exchange(&mut link, vec![chunk(id, 0), chunk(id, 1)]).await, [Stored { id }.into()]);
            assert!(fetch(&options, id).await == Some([vec![0; CHUNK_BYTES], vec![1; CHUNK_BYTES]].concat()));
        })
        .await;
    }
}

#[tokio::test]
async fn an_object_outlasts_its_holders_connection_only_for_the_retention() {
    with_server(1 << 30, async |options| {
        let (id, holder) = (ObjectId::fresh(), ClientId(7));
        let mut link = Link::new(options.clone());
        let have = Have { object: Object { id, size: 0 }, holder, ..Have::default() };
        exchange(&mut link, vec![Open { client: holder, retention_ms: 100 }.into(), have.into()]).await;
        assert_eq!(fetch(&options, id).await, Some(Vec::new()));

        drop(link);
        while fetch(&options, id).await.is_some() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    })
    .await;
}
