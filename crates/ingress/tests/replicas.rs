//! The ingress and real replicas, with the test playing both the visitor and the app's server.

use std::{
    cell::Cell,
    io::{BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpStream},
    os::unix::net::{UnixListener, UnixStream},
    sync::mpsc::{Receiver, channel},
    thread,
    time::Duration,
};

use scaler_ingress::{Demand, Ingress, Replica, Route, Settings, Socket};
use scaler_transport::{Credentials, LinkError, Token};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(60);
const POOL: &str = "app/f";

struct Stage {
    ingress: Ingress,
    containers: Cell<u64>,
    demand: Receiver<Demand>,
}

/// A replica that takes one request at a time.
struct App {
    replica: Replica,
    listener: UnixListener,
    _directory: TempDir,
}

fn credentials(token: &str) -> Credentials {
    Credentials { token: Some(Token::new(token)), ..Credentials::default() }
}

fn route() -> Route {
    let [app, label, pool, endpoint] = ["app", "f", POOL, "f"].map(String::from);
    Route { app, label, pool, endpoint, parameters: Vec::new(), requires_token: false, hold: PATIENCE, timeout: None }
}

impl Stage {
    fn new(route: Route) -> Self {
        let any = || "tcp://127.0.0.1:0".parse().unwrap();
        let settings = Settings { http_address: any(), tunnel_address: any(), credentials: credentials("secret") };
        let (report, demand) = channel();
        let ingress = Ingress::start(settings, vec![route], move |demand| drop(report.send(demand))).unwrap();
        Self { ingress, containers: Cell::new(0), demand }
    }

    fn start_app(&self, token: &str, is_within_reach: bool) -> App {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("socket").to_str().unwrap().to_owned();
        let listener = UnixListener::bind(&path).unwrap();
        let socket = if is_within_reach { Socket::unix(&path).unwrap() } else { Socket::Unix { path, inode: (0, 0) } };
        let address = self.ingress.tunnel_address().clone();
        self.containers.update(|count| count + 1);
        let (container, sockets) = (self.containers.get(), vec![("f".into(), socket)]);
        let replica = Replica::start(address, credentials(token), POOL.into(), container, 1, sockets).unwrap();
        App { replica, listener, _directory: directory }
    }

    fn app(&self, is_within_reach: bool) -> App {
        let app = self.start_app("secret", is_within_reach);
        app.replica.wait_until_registered(PATIENCE).unwrap();
        self.ingress.set_serving(POOL, self.containers.get(), true);
        app
    }

    fn ask(&self, method: &str, path: &str) -> TcpStream {
        self.send(&format!("{method} /app/f{path} HTTP/1.1\r\nHost: here\r\nConnection: close\r\n\r\n"))
    }

    fn send(&self, request: &str) -> TcpStream {
        let mut visitor = TcpStream::connect(("127.0.0.1", self.ingress.http_address().port)).unwrap();
        visitor.set_read_timeout(Some(PATIENCE)).unwrap();
        visitor.write_all(request.as_bytes()).unwrap();
        visitor
    }

    fn await_demand(&self, count: u32) {
        while self.demand.recv_timeout(PATIENCE).unwrap().requests != count {}
    }
}

impl App {
    /// Takes a new connection, and the request on it.
    fn expect(&self, request: &str) -> UnixStream {
        let (connection, _) = self.listener.accept().unwrap();
        expect_on(&connection, request);
        connection
    }
}

/// Returns the lines of the request's head.
fn expect_on(connection: &UnixStream, request: &str) -> Vec<String> {
    connection.set_read_timeout(Some(PATIENCE)).unwrap();
    let lines = BufReader::new(connection).lines().map(Result::unwrap);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    assert_eq!(head[0], format!("{request} HTTP/1.1"));
    head
}

fn answer(mut connection: &UnixStream) {
    connection.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").unwrap();
}

fn response(mut visitor: TcpStream) -> String {
    let mut response = String::new();
    visitor.read_to_string(&mut response).unwrap();
    response
}

fn status(visitor: TcpStream) -> u16 {
    response(visitor).split(' ').nth(1).unwrap().parse().unwrap()
}

#[test]
fn held_requests_are_served_in_order_on_one_connection_and_the_demand_follows_them() {
    for is_within_reach in [true, false] {
        let stage = Stage::new(route());
        let visitors = [1, 2, 3].map(|number| {
            let visitor = stage.ask("POST", &format!("/{number}"));
            stage.await_demand(number);
            visitor
        });

        let app = stage.app(is_within_reach);
        let connection = app.expect("POST /1");
        for request in ["POST /2", "POST /3"] {
            answer(&connection);
            expect_on(&connection, request);
        }
        answer(&connection);

        assert_eq!(visitors.map(status), [200; 3]);
        stage.await_demand(0);
    }
}

#[test]
fn a_held_request_ends_when_its_visitor_leaves_its_pool_fails_its_route_goes_or_its_time_is_up() {
    let stage = Stage::new(route());
    let held = || {
        let visitor = stage.ask("GET", "");
        stage.await_demand(1);
        visitor
    };

    drop(held());
    stage.await_demand(0);

    let visitor = held();
    stage.ingress.fail(POOL);
    assert_eq!(status(visitor), 502);
    stage.await_demand(0);

    let visitor = held();
    stage.ingress.set_routes(Vec::new());
    assert_eq!(status(visitor), 404);

    stage.ingress.set_routes(vec![Route { hold: Duration::from_millis(10), ..route() }]);
    assert_eq!(status(stage.ask("GET", "")), 503);
}

#[test]
fn a_replica_leaves_only_once_its_request_has_ended() {
    let stage = Stage::new(route());
    let app = stage.app(false);
    let visitor = stage.ask("POST", "");
    let connection = app.expect("POST /");

    thread::scope(|scope| {
        let leaving = scope.spawn(|| app.replica.leave(PATIENCE));
        let (next, successor) = (stage.ask("POST", "/next"), stage.app(true));
        answer(&successor.expect("POST /next"));
        assert_eq!(status(next), 200);
        while stage.demand.recv_timeout(PATIENCE).unwrap().busy != [1] {}
        assert!(!leaving.is_finished());
        answer(&connection);
        assert!(leaving.join().unwrap());
    });

    assert_eq!(status(visitor), 200);
}

#[test]
fn a_request_that_a_dead_server_never_saw_goes_to_another_and_the_replica_learns_of_it() {
    for is_within_reach in [true, false] {
        let stage = Stage::new(route());
        let App { replica, listener, _directory } = stage.app(is_within_reach);
        drop(listener);

        let visitor = stage.ask("POST", "");

        assert_eq!(replica.wait_until_broken().as_deref(), Some("f"));
        answer(&stage.app(true).expect("POST /"));
        assert_eq!(status(visitor), 200);
    }
}

#[test]
fn a_request_that_was_broken_off_is_repeated_once_and_only_if_that_is_harmless() {
    let stage = Stage::new(route());
    let app = stage.app(true);

    for (method, attempts) in [("POST", 1), ("GET", 2)] {
        let visitor = stage.ask(method, "");
        (0..attempts).for_each(|_| drop(app.expect(&format!("{method} /"))));
        assert_eq!(status(visitor), 502);
    }
}

#[test]
fn a_response_that_does_not_begin_in_time_is_a_504() {
    let stage = Stage::new(Route { timeout: Some(Duration::from_millis(10)), ..route() });
    let _app = stage.app(true);
    assert_eq!(status(stage.ask("GET", "")), 504);
}

#[test]
fn a_replica_needs_the_clusters_token_and_not_the_one_for_the_web() {
    let stage = Stage::new(route());
    let app = stage.start_app(Token::new("secret").for_web().reveal(), true);
    assert!(matches!(app.replica.wait_until_registered(PATIENCE), Err(LinkError::Unauthorized(_))));
}

#[test]
fn a_replica_gets_no_request_until_its_container_serves() {
    let stage = Stage::new(route());
    let app = stage.start_app("secret", true);
    app.replica.wait_until_registered(PATIENCE).unwrap();

    let visitor = stage.ask("GET", "/early");
    stage.await_demand(1);
    stage.ingress.fail(POOL);
    assert_eq!(status(visitor), 502);

    let visitor = stage.ask("GET", "/late");
    stage.ingress.set_serving(POOL, 1, true);
    answer(&app.expect("GET /late"));
    assert_eq!(status(visitor), 200);
}

#[test]
fn a_visitor_that_has_finished_sending_gets_its_answers() {
    let stage = Stage::new(route());
    let first = "POST /app/f/1 HTTP/1.1\r\nHost: here\r\nContent-Length: 0\r\n\r\n";
    let visitor = stage.send(&format!("{first}GET /app/f/2 HTTP/1.1\r\nHost: here\r\n\r\n"));
    visitor.shutdown(Shutdown::Write).unwrap();
    // The first byte shows that the ingress has seen the end of the input.
    assert_eq!(visitor.peek(&mut [0]).unwrap(), 1);

    let app = stage.app(true);
    let connection = app.expect("POST /1");
    answer(&connection);
    expect_on(&connection, "GET /2");
    answer(&connection);

    let response = response(visitor);
    assert!(response.starts_with("HTTP/1.1 200 OK\r\n") && response.ends_with("\r\n\r\nok"), "{response}");
    assert!(response.contains("\r\n\r\nokHTTP/1.1 200 OK\r\n"), "{response}");
}

#[test]
fn a_visitor_that_leaves_a_silent_stream_frees_its_place() {
    let stage = Stage::new(route());
    let app = stage.app(true);
    let visitor = stage.ask("GET", "");
    let mut connection = app.expect("GET /");
    connection.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nbegun\n").unwrap();

    // With nothing left unread, closing sends no reset.
    assert!(BufReader::new(visitor).lines().any(|line| line.unwrap() == "begun"));

    assert_eq!(connection.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_request_with_no_single_host_or_with_a_coding_that_is_not_understood_is_refused() {
    let stage = Stage::new(Route { hold: Duration::from_millis(10), ..route() });
    let status_of = |head: &str| status(stage.send(&format!("{head}\r\nConnection: close\r\n\r\n")));

    for headers in ["Accept: */*", "Host: a\r\nHost: b", "Host: a/b", "Host: me@a", "Host: a b", "Host: a:b"] {
        assert_eq!(status_of(&format!("GET /app/f HTTP/1.1\r\n{headers}")), 400, "{headers}");
    }
    assert_eq!(status_of("GET http://me@a/app/f HTTP/1.1\r\nHost: a"), 400);
    for codings in ["gzip, chunked", "gzip\r\nTransfer-Encoding: chunked", "chunked, chunked"] {
        assert_eq!(status_of(&format!("POST /app/f HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: {codings}")), 501);
    }
    for allowed in ["HTTP/1.0", "HTTP/1.1\r\nHost:", "HTTP/1.1\r\nHost: [::1]:80", "HTTP/1.1\r\nHost: a_b:"] {
        assert_eq!(status_of(&format!("GET /app/f {allowed}")), 503, "{allowed}");
    }
}

#[test]
fn a_replica_gets_the_host_of_an_absolute_target_and_no_header_that_poses_as_another() {
    let stage = Stage::new(route());
    let app = stage.app(true);
    let _visitor = stage.send(
        "GET http://wanted:81/app/f/x HTTP/1.1\r\nHost: other\r\nProxy-Connection: keep-alive\r\n\
         X_Forwarded_For: 192.0.2.1\r\nX-Forwarded.Prefix: /elsewhere\r\nApi_Key: kept\r\n\r\n",
    );

    let mut head = expect_on(&app.listener.accept().unwrap().0, "GET /x");

    head.sort();
    let expected = [
        "api_key: kept",
        "host: wanted:81",
        "x-forwarded-for: 127.0.0.1",
        "x-forwarded-host: wanted:81",
        "x-forwarded-prefix: /app/f",
        "x-forwarded-proto: http",
    ];
    assert_eq!(head[1..], expected);
}

#[test]
fn a_response_keeps_its_transfer_coding_or_is_refused_to_a_visitor_that_cannot_be_told_of_it() {
    let stage = Stage::new(route());
    let app = stage.app(true);
    let relayed = |version: &str| {
        let visitor = stage.send(&format!("GET /app/f {version}\r\nHost: here\r\nConnection: close\r\n\r\n"));
        let coded =
            b"HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: gzip, chunked\r\n\r\n1\r\nz\r\n0\r\n\r\n";
        app.expect("GET /").write_all(coded).unwrap();
        visitor
    };

    let response = response(relayed("HTTP/1.1"));
    assert!(response.contains("transfer-encoding: gzip, chunked\r\n"), "{response}");
    assert!(response.ends_with("\r\n\r\n1\r\nz\r\n0\r\n\r\n"), "{response}");
    assert_eq!(status(relayed("HTTP/1.0")), 502);
}
