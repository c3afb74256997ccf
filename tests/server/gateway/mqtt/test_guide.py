"""The set-ups of docs/guides/mqtt.md, run as they are written."""

import gc
import os
import pwd
import re
import shutil
import ssl
import subprocess
import tempfile
from pathlib import Path

import pytest

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import embedded
from dpfilter.server.gateway.mqtt.bridge import bridging
from dpfilter.server.gateway.mqtt.broker import Broker, tls_context
from dpfilter.server.gateway.mqtt.topics import TopicFilter
from dpfilter.server.rpc.serving import free_address
from dpfilter_sdk import DpfilterError
from rigs.gateway import packet
from rigs.mosquitto import EXAMPLE, FILTER, Mosquitto, bridge_to, program
from rigs.processes import Server, eventually
from rigs.shell import blocks
from rigs.site import START, level
from support import ROOT

pytestmark = pytest.mark.usefixtures("quick_stops")
GUIDE = ROOT / "docs" / "guides" / "mqtt.md"
# As in mosquitto-tls(7), without its questions.
MOSQUITTOS_RECIPE = """
openssl req -new -x509 -extensions v3_ca -keyout ca.key -out ca.pem -nodes -subj '/CN=Broker authority'
openssl genrsa -out server.key 2048
openssl req -out server.csr -key server.key -new -subj /CN=localhost
openssl x509 -req -in server.csr -CA ca.pem -CAkey ca.key -CAcreateserial -out server.pem -days 9
"""


def block(language, word):
    (found,) = [each for each in blocks(GUIDE, language) if word in each]
    return found.replace("broker.example.com", "localhost")


def run(script, folder):
    program("openssl")
    done = subprocess.run(["bash", "-ec", script], cwd=folder, capture_output=True, text=True, timeout=60)
    assert not done.returncode, done.stderr


def connect(folder, port, ca, password):
    """It checks certificates as Python 3.13 does."""
    (tls := tls_context(ca, None, None)).verify_flags |= ssl.VERIFY_X509_STRICT
    where = Broker("localhost", port, tls, "gateway", password)
    with embedded() as servers:
        return servers.start(bridging(folder.path, where, TopicFilter(FILTER), "gateway")).subscribed.is_set()


@pytest.fixture
def folder(tmp_path):
    return Folder.create(tmp_path / "aggregator", level(), ["127.0.0.1:0"])


def test_several_gateways_lose_nothing_when_the_broker_restarts_without_them(broker, site):
    login, topic = re.search(r"`--username (\S+) --topic '(.+?)'`", GUIDE.read_text()).groups()
    with (broker.folder / "acl").open("a") as acl:
        acl.write(block("text", f"user {login}"))
    broker.terminate()
    broker.start()
    gateways = {"gateway": FILTER, login: topic}
    with embedded() as servers:
        for name, own in gateways.items():
            servers.start(bridge_to(broker, site.folder, own, login=name))
    broker.terminate()
    broker.start()
    report = packet(site.study, START)
    broker.publish([([FILTER, topic][i % 2].replace("+", f"m{i}"), report) for i in range(99)])
    broker.publish([(topic.replace("+", "meter-1"), report)], login="meter-1")
    bridges = [site.servers.start(bridge_to(broker, site.folder, gateways[n], login=n)) for n in gateways]
    eventually(lambda: [bridge.counts["stored"] for bridge in bridges] == [50, 50])
    assert len(site.export("--reports")) == 100


def test_a_shared_subscription_is_warned_of(broker, folder):
    with broker.gateway(folder.path, topic=f"$share/all/{FILTER}") as gateway:
        assert "$share subscription can lose messages" in gateway.stderr.read_text()


@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket")  # paho's, after a failed handshake
def test_an_authority_without_key_usage_is_refused_with_a_cure_that_works(tmp_path, folder):
    run(MOSQUITTOS_RECIPE, tmp_path)
    shutil.copy(tmp_path / "ca.pem", tmp_path / "shipped.pem")
    files = {"certfile": tmp_path / "server.pem", "keyfile": tmp_path / "server.key"}
    with Mosquitto(tmp_path / "broker", **files) as broker:
        login = folder, broker.port, tmp_path / "ca.pem", (broker.folder / "password").read_bytes().strip()
        with pytest.raises(DpfilterError, match=r'key usage.*"Certificates" in docs/guides/mqtt\.md'):
            connect(*login)
        run(block("sh", "openssl").replace("-newkey rsa:2048 -nodes -keyout ca.key", "-key ca.key"), tmp_path)
        broker.terminate()
        broker.start()
        assert connect(*login)
    run("openssl verify -CAfile shipped.pem server.pem", tmp_path)
    gc.collect()


def test_the_brokers_set_up_works_for_its_service_user(folder):
    """Only root can try another user. For anybody else, their own stands in."""
    user = pwd.getpwuid(os.getuid()).pw_name if os.getuid() else "mosquitto"
    if user not in [each.pw_name for each in pwd.getpwall()]:
        pytest.skip("there is no user mosquitto")
    port = int(free_address("127.0.0.1:0").split(":")[1])
    with tempfile.TemporaryDirectory() as name:
        (root := Path(name)).chmod(0o755)
        (root / "etc" / "mosquitto").mkdir(parents=True)

        def moved(text):
            return re.sub(r"/(etc|var/lib)/mosquitto", lambda found: f"{root}{found[0]}", text)

        shutil.copy(EXAMPLE / "acl", root)
        settings = moved((EXAMPLE / "mosquitto.conf").read_text())
        (root / "mosquitto.conf").write_text(settings.replace("listener 8883", f"listener {port} 127.0.0.1"))
        run(block("sh", "openssl"), root)
        *commands, start = moved(block("sh", "mosquitto_passwd")).strip().splitlines()
        typed = f'mosquitto_passwd() {{ {program("mosquitto_passwd")} -b "$@" secret; }}'
        run(re.sub("(-o|chown) mosquitto", rf"\1 {user}", "\n".join([typed, *commands])), root)
        broker = Server(root / "log", *start.split()[-2:], command=[program("mosquitto")]).start(wait=False)
        try:
            eventually(lambda: "running" in broker.stderr.read_text() or broker.process.poll())
            assert broker.process.poll() is None, broker.stderr.read_text()
            assert connect(folder, port, root / "ca.pem", b"secret")
            assert broker.terminate() == 0
        finally:
            broker.kill()
        assert (root / "var/lib/mosquitto/mosquitto.db").owner() == user
        assert not (root / "etc/mosquitto/server.key").stat().st_mode & 0o077


def test_the_limits_of_aws_are_stated():
    section = GUIDE.read_text().partition("### AWS IoT Core")[2].partition("\n#")[0]
    assert "expires one hour" in section and "up to 10 a second" in section
