"""A wrong argument is refused at the call, under the name that the user gave it."""

import pytest

from scaler import Client, SchedulerClusterCombo


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_workers": -1}, ValueError, "n_workers must be from 0"),
        ({"n_workers": "tcp://127.0.0.1:2345"}, TypeError, "n_workers must be a whole number"),
        ({"address": "junk"}, ValueError, "'junk' is not an address"),
        ({"address": "tcp://127.0.0.1"}, ValueError, "'tcp://127.0.0.1' is not an address"),
        ({"per_worker_capabilities": ["gpu"]}, TypeError, "must map names to amounts"),
        ({"resources": {"gpu,linux": 1}}, ValueError, "'gpu,linux' cannot have ','"),
        ({"scaler_policy": "simple"}, TypeError, "scaler_policy must be a PolicyConfig"),
        ({"security_config": "cert.pem"}, TypeError, "security_config must be a SecurityConfig"),
    ],
)
def test_a_cluster_names_its_bad_argument(options, error, message):
    with pytest.raises(error, match=message):
        SchedulerClusterCombo(**{"n_workers": 1} | options)


def test_a_client_names_its_bad_argument(client):
    with pytest.raises(TypeError, match="security_config must be a SecurityConfig"):
        Client(client.address, security_config="cert.pem")
    with pytest.raises(TypeError, match="name must be a str, not 5"):
        client.send_object("value", name=5)
    with pytest.raises(TypeError, match=r"n_workers must be a whole number, not 1\.5"):
        Client.local(1.5)
