"""SASL over TLS against a real broker."""

import pytest
import trustme
from cryptography.hazmat.primitives import serialization as forms

from broker import Broker, free_port
from cluster import Cluster

pytestmark = pytest.mark.kafka

PASSWORD = "correct-horse-42"
VARIABLE = "STREAMMATCH_KAFKA__SASL__PASSWORD"


@pytest.fixture(scope="module")
def secured(java, tmp_path_factory):
    folder, authority, port = tmp_path_factory.mktemp("tls"), trustme.CA(), free_port()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    key = forms.load_pem_private_key(issued.private_key_pem.bytes(), None)
    pkcs8 = key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption())
    (folder / "broker.pem").write_bytes(pkcs8 + issued.cert_chain_pems[0].bytes())
    login = "org.apache.kafka.common.security.%s required %s;"
    settings = {
        "listeners": f"SASL_SSL://127.0.0.1:{port}",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": login
        % ("plain.PlainLoginModule", f'user_matcher="{PASSWORD}"'),
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,"
        "SASL_SSL:SASL_SSL",
    }
    users = []
    for bits in (256, 512):
        name = f"listener.name.sasl_ssl.scram-sha-{bits}.sasl.jaas.config"
        settings[name] = login % ("scram.ScramLoginModule", "")
        users += ["--add-scram", f"SCRAM-SHA-{bits}=[name=matcher,password={PASSWORD}]"]
    with Broker(settings=settings, format_options=users) as broker:
        yield broker.address, f"127.0.0.1:{port}", folder / "ca.pem"


@pytest.fixture
def deployment(secured, tmp_path):
    plain, address, authority = secured
    with Cluster(plain, tmp_path) as cluster:

        def configure(mechanism="PLAIN", **more):
            keys = {"tls.ca_file": str(authority), "sasl.username": "matcher"}
            keys |= {"sasl.mechanism": mechanism, **more}
            keys = {key: value for key, value in keys.items() if value}
            cluster.configure('[logging]\nlevel = "debug"', bootstrap=address, **keys)
            return cluster

        yield configure


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_sasl_over_tls(deployment, mechanism, tmp_path):
    (tmp_path / "secret").write_text(PASSWORD + "\n")
    from_file = mechanism == "SCRAM-SHA-256"
    cluster = deployment(mechanism, **{"sasl.password_file": "secret" if from_file else None})
    daemon = cluster.start(env={} if from_file else {VARIABLE: PASSWORD}).ready()
    cluster.send([{"id": "a"}, {"id": "b"}])
    assert cluster.until_ended("ab")[0]["type"] == "match"
    assert daemon.stop() == 0
    assert PASSWORD not in daemon.log


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512"])
def test_a_wrong_password_fails_without_retrying_or_showing_it(deployment, mechanism):
    daemon = deployment(mechanism, connect_timeout=900).start(env={VARIABLE: "battery-staple"})
    assert daemon.process.wait(120) == 1
    assert "wrong username or password" in daemon.log
    assert "battery-staple" not in daemon.log
    assert "Traceback" not in daemon.log


def test_an_untrusted_certificate_is_named(deployment):
    daemon = deployment(**{"tls.ca_file": None, "tls": True}).start(env={VARIABLE: PASSWORD})
    assert daemon.process.wait(120) == 1
    assert "is not trusted" in daemon.log
