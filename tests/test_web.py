"""Web endpoints, through a real scheduler's ingress."""

import contextlib
import os
import resource
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import httpx
import pytest
from websockets.sync.client import connect

import scaler
import website
from harness import COMMANDS, PATIENCE_SECONDS, Cluster, eventually, is_gone
from scaler._apps import deployment
from test_access import flags, issue


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("web")) as cluster:
        cluster.scheduler()
        cluster.manager(workers=3)
        yield cluster


@pytest.fixture(scope="module")
def client(shared):
    return shared.client(workers=3)


@pytest.fixture(scope="module")
def site(shared, client):
    """The URL below which the endpoints of `website.app` are."""
    website.app.deploy(client=client)
    return f"http://127.0.0.1:{shared.port + 3}/site"


@pytest.fixture(scope="module")
def http():
    with httpx.Client(timeout=PATIENCE_SECONDS, trust_env=False) as http:
        yield http


@pytest.fixture
def threads(gate):
    with ThreadPoolExecutor(50) as threads:
        yield threads
        gate.open()


@pytest.fixture
def deploy(client):
    """Deploys an app with a function `f` until the test ends, and returns its URL."""
    names = set()

    def deploy(app):
        names.add(app.name)
        app.deploy(client=client)
        return scaler.Function.from_name(app.name, "f", client=client).get_web_url()

    yield deploy
    for name in names:
        deployment.stop(client, name)


def command(cluster, *arguments):
    environment = os.environ | {"SCALER_ADDRESS": cluster.address}
    return subprocess.run([COMMANDS / "scaler", *arguments], capture_output=True, text=True, env=environment)


def pool(client, app="plain"):
    return next((pool for pool in client.status()["pools"] if pool["app"] == app), {"containers": 0, "running": 0})


def label_and_pid(response):
    assert response.status_code == 200, response.text
    label, _, pid = response.text.rpartition(" ")
    return label, int(pid)


@pytest.mark.every_python
def test_a_fastapi_endpoint_starts_from_cold_and_calls_another_function(site, http):
    assert website.relay.get_web_url() == f"{site}/twice"
    assert website.double.get_web_url() is None
    assert http.post(f"{site}/twice?plus=1", json={"number": 20}).json() == 41
    assert http.post(f"{site}/twice?plus=one", json={}).status_code == 422
    assert http.get(f"{site}/twice").status_code == 405
    assert "'/site/twice/openapi.json'" in http.get(f"{site}/twice/docs").text
    assert http.get(f"{site}/relay").status_code == 404


@pytest.mark.every_python
def test_an_asgi_app_has_its_lifespan_and_knows_its_prefix(site, http):
    assert http.get(f"{site}/api/about/é").json() == ["hello", "é", f"{site}/api/about/x", "127.0.0.1", 8]


def test_one_concurrent_container_takes_many_requests(site, http, gate, threads):
    asked = [threads.submit(http.get, f"{site}/api/held", params={"gate": gate.directory}) for _ in range(45)]
    eventually(lambda: len(gate.starts) == 45)
    gate.open()
    assert {response.result().status_code for response in asked} == {200}
    assert len(set(gate.starts)) == 1


@pytest.mark.every_python
def test_a_response_is_streamed(site, http, gate):
    with http.stream("GET", f"{site}/api/download", params={"gate": gate.directory}) as response:
        lines = response.iter_lines()
        assert next(lines) == "first"
        gate.open()
        assert list(lines) == ["last"]


@pytest.mark.every_python
def test_a_request_is_streamed(site, http, gate):
    def parts():
        yield b"x"
        eventually(lambda: gate.starts)
        gate.open()
        yield from [bytes(1 << 20)] * 8

    assert http.post(f"{site}/api/upload", params={"gate": gate.directory}, content=parts()).json() == (8 << 20) + 1


@pytest.mark.every_python
def test_a_websocket_passes(site):
    with connect(f"{site}/api/shout".replace("http", "ws", 1), proxy=None) as connection:
        for text in ("one", "two" * 100_000):
            connection.send(text)
            assert connection.recv(PATIENCE_SECONDS) == text.upper()


@pytest.mark.every_python
def test_a_wsgi_app_knows_its_prefix_and_reads_a_chunked_body(site, http):
    assert http.post(f"{site}/flask/size", content=iter([b"ab", b"c"])).json() == ["/site/flask/size", 3]


@contextlib.contextmanager
def visit(method, url, rest):
    """Sends a request's first lines and then the rest as it is, and hangs up at the end of the block."""
    parts = urlsplit(url)
    with socket.create_connection((parts.hostname, parts.port), PATIENCE_SECONDS) as visitor:
        visitor.sendall(f"{method} {parts.path}?{parts.query} HTTP/1.1\r\nHost: here\r\n{rest}".encode())
        yield visitor


def noted(record):
    return record.read_text().split() if record.exists() else []


@pytest.mark.parametrize("rest", ["Content-Length: 9\r\n\r\npart", "Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n"])
def test_an_upload_that_is_cut_off_raises_in_a_wsgi_app(site, tmp_path, rest):
    record = tmp_path / "record"
    with visit("POST", f"{site}/bare/upload?{record}", rest):
        eventually(lambda: noted(record))

    assert eventually(lambda: noted(record)[1:]) == ["ConnectionResetError"]


@pytest.mark.parametrize(
    ("method", "path", "rest"),
    [
        ("GET", "yielded", "\r\n"),
        ("GET", "written", "\r\n"),
        ("HEAD", "yielded", "\r\n"),
        ("POST", "yielded", "Content-Length: 9\r\n\r\nunread"),
    ],
)
def test_an_abandoned_wsgi_stream_is_closed_and_frees_its_thread(site, http, tmp_path, method, path, rest):
    record = tmp_path / "record"
    with visit(method, f"{site}/bare/{path}?{record}", rest) as visitor:
        assert visitor.recv(1)

    assert eventually(lambda: noted(record)) == ["closed"]
    assert http.get(f"{site}/bare").status_code == 200


def test_a_wsgi_app_cannot_take_a_visitors_header_for_the_ingresss(site, http):
    assert http.get(f"{site}/bare", headers={"X_Forwarded_For": "192.0.2.1"}).text == "127.0.0.1"


@pytest.mark.every_python
def test_a_subprocess_gets_a_port_of_its_own_and_is_replaced_when_it_dies(site, http):
    assert "def makedirs" in http.get(f"{site}/files/os.py").text
    assert http.get(f"{site}/files?a=1", headers={"Accept": "text/html"}).headers["Location"] == "/site/files/?a=1"
    host, pid = website.Files().own_view.remote()
    assert host == "127.0.0.1"

    os.kill(pid, signal.SIGKILL)
    eventually(lambda: is_gone(pid))

    assert "def makedirs" in http.get(f"{site}/files/os.py").text


@pytest.mark.parametrize("host", [None, "localhost"])
def test_a_server_for_several_addresses_gets_loopback_alone(deploy, http, host):
    response = http.get(deploy(website.bound_to(host)))
    assert response.status_code == 200
    assert set(response.text.split()) <= {"127.0.0.1", "::1"}


def test_parameters_in_the_query_lead_to_the_pool_that_python_calls(site, http):
    model = website.Model(name='é "&\n', size=7, rate=1e-5, exact=True, salt=b"\xff")
    label, pid = label_and_pid(http.get(model.plain.get_web_url()))
    assert (label, pid) == (repr(('é "&\n', 7, 1e-5, True, b"\xff")), model.pid.remote())


@pytest.mark.parametrize(("query", "text"), [("", "lacks the parameter `name`"), ("name=a&size=x", "a whole number")])
def test_a_bad_parameter_is_explained(site, http, query, text):
    response = http.get(f"{site}/Model-plain?{query}")
    assert (response.status_code, text in response.text) == (400, True)


def test_an_endpoint_takes_the_web_token_alone_and_does_not_see_it(shared, site, http):
    def ask(token):
        return http.get(f"{site}/Model-private?name=a", headers={"Authorization": f"Bearer {token}"})

    clusters, webs = (command(shared, "token", *more).stdout.strip() for more in ([], ["--web"]))
    assert http.get(f"{site}/Model-private?name=a").status_code == 401
    assert [ask(token).status_code for token in (clusters, webs[:-1])] == [401, 401]
    assert ask(webs).text == "a None"


def test_a_pool_follows_its_requests_and_keeps_the_container_that_has_one(client, deploy, http, new_gate, threads):
    url, gates = deploy(website.server("one", scaledown_window=0.1, max_containers=2)), [new_gate(), new_gate()]
    asked = []
    for gate in gates:
        asked.append(threads.submit(http.get, f"{url}{gate.directory}"))
        eventually(lambda gate=gate: gate.starts)

    gates[0].open()
    eventually(lambda: is_gone(gates[0].starts[0]))
    assert pool(client)["containers"] == 1
    gates[1].open()

    assert len({label_and_pid(response.result()) for response in asked}) == 2
    eventually(lambda: is_gone(gates[1].starts[0]))


def test_past_a_thousand_held_requests_the_answer_is_503(client, deploy, http, gate, threads):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    url = deploy(website.server("one", max_containers=1))
    first = threads.submit(http.get, f"{url}{gate.directory}")
    eventually(lambda: gate.starts)
    with contextlib.ExitStack() as stack:
        for _ in range(1000):
            held = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port)))
            held.sendall(b"GET /plain/f HTTP/1.1\r\nHost: here\r\n\r\n")
        eventually(lambda: pool(client)["running"] == 1001)

        refused = http.get(url)

    assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
    eventually(lambda: pool(client)["running"] == 1)
    gate.open()
    assert label_and_pid(first.result()) == label_and_pid(http.get(url))


@pytest.mark.parametrize(("method", "status", "starts"), [("POST", 502, 1), ("GET", 200, 2)])
def test_a_killed_replica_fails_a_post_and_has_a_get_repeated(deploy, http, gate, threads, method, status, starts):
    url = deploy(website.server("one"))
    asked = threads.submit(http.request, method, f"{url}{gate.directory}")
    (pid,) = eventually(lambda: gate.starts)

    os.kill(pid, signal.SIGKILL)
    eventually(lambda: is_gone(pid))
    gate.open()

    assert (asked.result().status_code, len(gate.starts)) == (status, starts)
    assert label_and_pid(http.post(url))[1] != pid


def test_a_response_that_outlasts_the_timeout_is_a_504(deploy, http, gate):
    assert http.get(f"{deploy(website.server('one', timeout=0.1))}{gate.directory}").status_code == 504


@pytest.mark.parametrize("make", [website.server, website.service])
def test_a_redeploy_under_load_drops_nothing(deploy, http, gate, threads, make):
    url, enough, labels = deploy(make("0")), threading.Event(), []
    slow = threads.submit(http.post, f"{url}{gate.directory}")
    eventually(lambda: gate.starts)

    def load():
        while not enough.is_set():
            labels.append(label_and_pid(http.post(url, content=b"never repeated"))[0])

    loads = [threads.submit(load) for _ in range(3)]
    try:
        eventually(lambda: labels)
        assert deploy(make("1")) == url
        eventually(lambda: labels[-1] == "1")
    finally:
        enough.set()
    gate.open()

    assert [load.result() for load in loads] == [None] * 3
    assert label_and_pid(slow.result())[0] == "0"
    assert label_and_pid(http.get(url))[0] == "1"
    eventually(lambda: is_gone(gate.starts[0]))


def test_two_replicas_of_a_service_share_a_machine_and_take_turns(client, deploy, http):
    url = deploy(website.service("one"))
    eventually(lambda: pool(client, "service")["containers"] == 2)
    first, second, third, fourth = (label_and_pid(http.get(url)) for _ in range(4))
    assert first == third != second == fourth


@pytest.mark.parametrize(
    ("how", "text"),
    [
        ("lifespan", "no database"),
        ("lacking", r"needs uvicorn.*scaler-rs\[web\]"),
        ("wsgi", "use @wsgi_app"),
        ("nothing", "must return the application"),
        ("silent", f"nothing listens on port {website.PORT}"),
    ],
)
def test_a_server_that_cannot_start_says_why_and_leaves_the_old_one_serving(client, deploy, http, how, text):
    url = deploy(website.server("old"))
    with pytest.raises(Exception, match=text):
        deploy(website.failing(how))
    assert label_and_pid(http.get(url))[0] == "old"


def test_a_held_request_learns_that_its_container_failed_but_only_the_log_says_why(shared, deploy, http):
    response = http.get(deploy(website.failing("raises")))
    assert (response.status_code, "secret" in response.text) == (502, False)
    with subprocess.Popen(
        [COMMANDS / "scaler", "app", "logs", "plain"],
        env=os.environ | {"SCALER_ADDRESS": shared.address},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as logs:
        assert any("KeyError: 'a secret'" in line for line in logs.stdout)
        logs.kill()


def test_stopping_an_app_breaks_off_its_requests(shared, deploy, http, gate, threads):
    url = deploy(website.server("one"))
    asked = threads.submit(http.post, f"{url}{gate.directory}")
    eventually(lambda: gate.starts)

    assert command(shared, "app", "stop", "plain").returncode == 0

    assert (asked.result().status_code, http.get(url).status_code) == (502, 404)
    assert eventually(lambda: is_gone(gate.starts[0]))


def test_a_printed_url_outlives_the_scheduler_and_a_taken_port(cluster, http, tmp_path):
    scheduler = cluster.scheduler("--state-dir", tmp_path / "state").expect("listening")
    cluster.manager()
    (source := tmp_path / "hello.py").write_text(
        "import scaler\n"
        "app = scaler.App('hello')\n"
        "@app.function()\n"
        "@scaler.wsgi_app()\n"
        "def page():\n"
        "    return lambda environ, start: (start('200 OK', []), [b'hi'])[1]\n"
    )
    address = ("127.0.0.1", cluster.port + 3)
    with socket.create_server(address):
        refused = command(cluster, "deploy", source)
    assert refused.returncode and "--http-address" in refused.stderr and "already in use" in refused.stderr

    url = f"http://127.0.0.1:{cluster.port + 3}/hello/page"
    assert f"page: {url}\n" in command(cluster, "deploy", source).stdout
    assert http.get(url).text == "hi"

    scheduler.kill()
    with socket.create_server(address):
        scheduler.start().expect("already in use")
    scheduler.expect("serving web endpoints", times=2)
    assert http.get(url).text == "hi"


def test_a_replica_out_of_reach_is_served_through_the_tunnel_with_tls(tmp_path, http):
    security = issue(tmp_path)
    with Cluster(tmp_path / "cluster", scheme="tls") as cluster:
        scheduler = cluster.scheduler(*flags(security))
        # In a PID namespace of its own, as in a container, its sockets have no path that the scheduler can follow.
        isolated = ["bwrap", "--dev-bind", "/", "/", "--unshare-pid", "--proc", "/proc", "--die-with-parent"]
        cluster.manager(*flags(security), prefix=isolated)
        app = scaler.App("far")
        api = app.function()(website.make_api)
        with app.run(client=cluster.client(workers=1, security_config=security)):
            (tmp_path / "open").touch()
            sent = http.post(f"{api.get_web_url()}/upload", params={"gate": tmp_path}, content=bytes(3 << 20))
            assert sent.json() == 3 << 20
            with connect(f"{api.get_web_url()}/shout".replace("http", "ws", 1), proxy=None) as connection:
                connection.send("far")
                assert connection.recv(PATIENCE_SECONDS) == "FAR"
        assert "is reached through the tunnel" in scheduler.output


def test_two_endpoints_cannot_share_a_label(client):
    app = scaler.App("twins")
    for name in ("a", "b"):
        app.function(name=name)(scaler.asgi_app(label="same")(lambda: None))
    with pytest.raises(scaler.InvalidError, match="a and b would share the URL of 'same'"):
        app.deploy(client=client)


@pytest.mark.parametrize(
    ("mistake", "text"),
    [
        (lambda: scaler.asgi_app(lambda: None), r"write @asgi_app\(\)"),
        (lambda: scaler.web_server(lambda: None), r"write @web_server\(8000\)"),
        (lambda: scaler.web_server(70_000), "from 1 to 65535"),
        (lambda: scaler.web_server(80, startup_timeout=0), "above 0"),
        (lambda: scaler.fastapi_endpoint("POST"), "by name"),
        (lambda: scaler.fastapi_endpoint(method="FETCH"), "one of GET"),
        (lambda: scaler.fastapi_endpoint(requires_proxy_auth="no"), "True or False"),
        (lambda: scaler.wsgi_app(label="../up"), "label must be"),
        (lambda: scaler.wsgi_app(custom_domains=["example.com"]), "cannot honour custom_domains"),
        (lambda: scaler.wsgi_app()(lambda environ, start: []), "must take no arguments"),
        (lambda: scaler.asgi_app()(website.double), r"below @app.function\(\)"),
        (lambda: scaler.asgi_app()(scaler.wsgi_app()(lambda: None)), "already a web endpoint"),
    ],
)
def test_a_mistake_fails_at_decoration(mistake, text):
    with pytest.raises(scaler.InvalidError, match=text):
        mistake()
