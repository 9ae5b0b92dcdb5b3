//! The feed, against servers on loopback.

use std::time::Duration;

use scaler_monitor::{Feed, FeedError, FeedEvent};
use scaler_protocol::{Address, Role, Status};
use scaler_transport::{Credentials, LinkError, Server, ServerEvent, ServerOptions, Token};

const PATIENCE: Duration = Duration::from_secs(60);

fn credentials(token: &str) -> Credentials {
    Credentials { token: Some(Token::new(token)), ..Credentials::default() }
}

async fn bind(service: Role, address: &str) -> Server {
    Server::bind(&address.parse().unwrap(), ServerOptions::new(service, credentials("right"))).await.unwrap()
}

fn feed(address: &Address, token: &str) -> Feed {
    Feed::new(address.clone(), credentials(token), PATIENCE)
}

/// Runs `watch` while the server greets each peer with a report from `instance`.
async fn while_serving<T>(server: &mut Server, instance: &str, watch: impl Future<Output = T>) -> T {
    let serve = async {
        loop {
            let mut events = Vec::new();
            server.next(&mut events).await;
            for event in events {
                if let ServerEvent::Arrived(peer, _) = event {
                    server.send(peer, Status { instance: instance.into(), ..Status::default() });
                }
            }
            server.flush();
        }
    };
    tokio::select! {
        result = watch => result,
        never = serve => never,
    }
}

#[tokio::test]
async fn the_schedulers_main_address_leads_to_its_monitor_wherever_a_restart_puts_it() {
    let mut main = bind(Role::Scheduler, "tcp://127.0.0.1:0").await;
    let address = main.address().clone();
    let mut feed = feed(&address, "right");
    let monitors = [bind(Role::Monitor, "tcp://127.0.0.1:0").await, bind(Role::Monitor, "tcp://127.0.0.1:0").await];

    for mut monitor in monitors {
        main.refer(Role::Monitor, monitor.address().clone());
        let watch = while_serving(&mut monitor, "monitor", feed.first_report(PATIENCE));
        assert_eq!(while_serving(&mut main, "main", watch).await.unwrap().instance, "monitor");
        assert_eq!(feed.address(), monitor.address());

        tokio::join!(main.close(), monitor.close());
        main = bind(Role::Scheduler, &address.to_string()).await;
    }
}

#[tokio::test]
async fn a_server_that_refers_to_itself_is_not_followed() {
    let mut main = bind(Role::Scheduler, "tcp://127.0.0.1:0").await;
    main.refer(Role::Monitor, main.address().clone());
    let mut feed = feed(main.address(), "right");

    let report = while_serving(&mut main, "main", feed.first_report(PATIENCE)).await;

    assert!(matches!(report, Err(FeedError::Refused(_, LinkError::Misdialled { .. }))), "{report:?}");
}

#[tokio::test]
async fn a_wrong_token_is_reported_without_waiting_for_the_timeout() {
    let mut monitor = bind(Role::Monitor, "tcp://127.0.0.1:0").await;
    let mut feed = feed(monitor.address(), "wrong");

    let report = while_serving(&mut monitor, "monitor", feed.first_report(PATIENCE)).await;

    assert!(matches!(report, Err(FeedError::Refused(..))), "{report:?}");
}

#[tokio::test]
async fn reports_resume_after_a_restart() {
    let mut monitor = bind(Role::Monitor, "tcp://127.0.0.1:0").await;
    let address = monitor.address().clone();
    let mut feed = feed(&address, "right");
    while_serving(&mut monitor, "first", feed.first_report(PATIENCE)).await.unwrap();

    monitor.close().await;
    assert!(matches!(feed.next().await, FeedEvent::Down(_)));
    let mut monitor = bind(Role::Monitor, &address.to_string()).await;

    assert_eq!(while_serving(&mut monitor, "second", feed.first_report(PATIENCE)).await.unwrap().instance, "second");
}
