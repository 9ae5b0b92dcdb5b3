"""Tokens, TLS, and what a port does with those who do not belong."""

import contextlib
import datetime
import socket
import ssl
import stat
import struct

import pytest
import trustme

import scaler
from harness import Cluster, run_script
from jobs import echo, fibonacci

GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00NULL" + bytes(48)
READY = b"\x04\x1c\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER"


def issue(directory, host="127.0.0.1", **validity):
    authority = trustme.CA()
    certificate = authority.issue_cert(host, **validity)
    paths = [str(directory / name) for name in ("cert.pem", "key.pem", "ca.pem")]
    for blob, path in zip(
        (certificate.cert_chain_pems[0], certificate.private_key_pem, authority.cert_pem), paths, strict=True
    ):
        blob.write_to_path(path)
    return scaler.SecurityConfig(*paths)


def flags(security):
    return "-tc", security.tls_cert, "-tk", security.tls_key, "--tls-ca", security.tls_ca


@pytest.fixture
def tls_cluster(tmp_path):
    with Cluster(tmp_path / "cluster", scheme="tls") as cluster:
        yield cluster


def test_the_first_daemon_makes_a_private_token_that_no_log_shows(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "new"))
    daemons = [cluster.manager("-ll", "DEBUG"), cluster.scheduler("-ll", "DEBUG")]
    assert cluster.client().submit(echo, 1).result() == 1
    path = tmp_path / "new/scaler/token"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    token = path.read_text().strip()
    processes = [process for daemon in daemons for process in (daemon.process, *daemon.descendants())]
    assert not any(token in text for text in [*(d.output for d in daemons), *(str(p.cmdline()) for p in processes)])


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_every_port_refuses_a_wrong_token(tmp_path, scheme):
    security = issue(tmp_path)
    with Cluster(tmp_path / "cluster", scheme=scheme) as cluster:
        cluster.scheduler(*flags(security)).expect("listening")
        strangers = [
            cluster.manager(*flags(security), SCALER_TOKEN="wrong"),
            cluster.run("scaler_top", cluster.monitor_address, "--once", *flags(security), SCALER_TOKEN="wrong"),
        ]
        for stranger in strangers:
            assert stranger.exit_status() == 1
            assert "authentication failed" in stranger.output
        other = ("scaler_scheduler", f"{scheme}://127.0.0.1:{cluster.port + 5}", "-osa", cluster.storage_address)
        cluster.run(*other, *flags(security), SCALER_TOKEN="wrong").expect("authentication failed")
        source = f"import scaler; scaler.Client('{cluster.address}', security_config=scaler.{security!r})"
        for environment in ({"SCALER_TOKEN": "wrong"}, {"XDG_CONFIG_HOME": str(tmp_path / "empty")}):
            assert "RefusedError" in (errors := run_script(source, tmp_path, **environment).stderr)
            assert "SCALER_TOKEN" in errors


def test_no_auth_warns_and_lets_anybody_in(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "empty"))
    cluster.scheduler("--no-auth").expect("authentication is off")
    cluster.manager("--no-auth")
    client = cluster.client()
    assert client.submit(fibonacci, client, 3).result() == 2


def test_tls_serves_every_link(tls_cluster, tmp_path):
    security = issue(tmp_path)
    tls_cluster.storage(*flags(security))
    tls_cluster.scheduler(*flags(security))
    tls_cluster.manager("--tls-ca", security.tls_ca)
    client = tls_cluster.client(security_config=scaler.SecurityConfig(tls_ca=security.tls_ca))
    assert client.submit(echo, bytes(1 << 20)).result() == bytes(1 << 20)
    assert client.submit(fibonacci, client, 4).result() == 3


def test_tls_works_from_python_with_the_certificate_alone(tmp_path):
    security = issue(tmp_path)
    security.tls_ca = None
    with scaler.SchedulerClusterCombo(1, security_config=security, logging_level="ERROR") as cluster:
        assert cluster.get_address().startswith("tls://")
        client = scaler.Client(cluster.get_address(), security_config=security)
        assert client.submit(len, bytes(1 << 20)).result() == 1 << 20


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ({"not_before": datetime.datetime(2001, 1, 1), "not_after": datetime.datetime(2002, 1, 1)}, "has expired"),
        ({"host": "other.example"}, "127.0.0.1"),
        ({}, "trust"),
    ],
)
def test_a_flawed_certificate_says_what_is_wrong(tls_cluster, tmp_path, flaw, message):
    security = issue(tmp_path, **flaw)
    tls_cluster.scheduler(*flags(security)).expect("listening")
    with pytest.raises(scaler.RefusedError, match=f"certificate.*{message}"):
        tls_cluster.client(security_config=security if flaw else None)


def test_dialling_the_wrong_port_says_where_the_scheduler_is(cluster):
    cluster.scheduler().expect("listening")
    with pytest.raises(scaler.RefusedError, match=f"not the scheduler, which is at {cluster.address}"):
        scaler.Client(cluster.monitor_address)


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_garbage_and_silence_close_only_their_own_connection(tmp_path, scheme):
    intrusions = [
        b"GET / HTTP/1.1\r\nHost: x\r\n\r\n",
        b"\xff" * 1000,
        GREETING + READY + b"\x02" + struct.pack(">Q", 1 << 50),
        GREETING + READY + b"\x00\x08" + bytes(8),
        GREETING + READY + b"\x01\x01x" * 5000,
        GREETING,
        b"",
    ]
    security = issue(tmp_path)
    with Cluster(tmp_path / "cluster", scheme=scheme) as cluster:
        cluster.scheduler(*flags(security)).expect("listening")
        cluster.manager(*flags(security))
        connections = []
        for port in range(cluster.port, cluster.port + 3):
            for intrusion in intrusions:
                connection = socket.create_connection(("127.0.0.1", port))
                if scheme == "tls" and intrusion:
                    context = ssl.create_default_context(cafile=security.tls_ca)
                    connection = context.wrap_socket(connection, server_hostname="127.0.0.1")
                connection.sendall(intrusion)
                connections.append(connection)
        assert cluster.client(security_config=security).submit(len, bytes(1 << 20)).result() == 1 << 20
        for connection in connections:
            with connection, contextlib.suppress(ConnectionResetError, ssl.SSLError):
                while connection.recv(4096):
                    pass
