"""A real Mosquitto on loopback, set up from the example's files, and clients of it."""

import getpass
import os
import re
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import paho.mqtt.client as mqtt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from dpfilter.server.deployment.certificates import Certificates
from dpfilter.server.gateway.mqtt.bridge import bridging
from dpfilter.server.gateway.mqtt.broker import Broker, tls_context
from dpfilter.server.gateway.mqtt.topics import TopicFilter
from dpfilter.server.rpc.serving import free_address
from rigs.gateway import packet
from rigs.processes import Server, eventually
from rigs.site import START
from support import ROOT

EXAMPLE = ROOT / "examples" / "mqtt"
PASSWORD = "pass wörd $HOME"
FILTER = "meters/+/report"
_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])


def program(name):
    return shutil.which(name, path=_PATH) or pytest.skip(f"{name} is not installed")


def write_client_certificate(certificate, key, passphrase=None):
    """It signs itself, so it is also the authority for the broker to trust."""
    private, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    name, now, day = x509.Name.from_rfc4514_string("CN=gateway"), datetime.now(UTC), timedelta(1)
    draft = x509.CertificateBuilder(name, name, private.public_key(), 1, now - day, now + day)
    certificate.write_bytes(draft.sign(private, hashes.SHA256()).public_bytes(pem))
    lock = serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption()
    key.write_bytes(private.private_bytes(pem, serialization.PrivateFormat.PKCS8, lock))


class Mosquitto(Server):
    """`changes` replace the example's settings. The login `fleet` may write any topic, on `plain_port`."""

    def __init__(self, folder, **changes):
        super().__init__(folder / "stderr", "-c", folder / "conf", command=[program("mosquitto")])
        folder.mkdir()
        self.folder, self.certificates = folder, Certificates(folder)
        self.certificates.create([])
        self.port, self.plain_port = (int(free_address("127.0.0.1:0").split(":")[1]) for _ in range(2))
        self.url, self.plain_url = f"mqtts://127.0.0.1:{self.port}", f"mqtt://127.0.0.1:{self.plain_port}"
        logins = "".join(f"{name}:{PASSWORD}\n" for name in ("gateway", "gateway-2", "fleet", "meter-1"))
        (folder / "passwords").write_text(logins, "utf-8")
        (folder / "passwords").chmod(0o600)
        subprocess.run([program("mosquitto_passwd"), "-U", folder / "passwords"], check=True)
        (folder / "password").write_text(PASSWORD + "\n", "utf-8")
        more = "user fleet\ntopic write #\nuser gateway\ntopic read groups/#\n"
        (folder / "acl").write_text((EXAMPLE / "acl").read_text() + more)
        lines = (EXAMPLE / "mosquitto.conf").read_text().splitlines()
        settings = {"user": getpass.getuser()}
        settings |= dict(line.split(" ", 1) for line in lines if line and not line.startswith("#"))
        settings |= {"password_file": folder / "passwords", "acl_file": folder / "acl"}
        settings |= {"persistence_location": f"{folder}/", "listener": f"{self.port} 127.0.0.1"}
        settings |= dict.fromkeys(["certfile", "keyfile"], self.certificates.server) | changes
        text = "".join(f"{name} {value}\n" for name, value in settings.items())
        (folder / "conf").write_text(f"{text}listener {self.plain_port} 127.0.0.1\n")

    def wait_ready(self):
        def listening():
            assert self.process.poll() is None, self.stderr.read_text()
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.plain_port), 1):
                return True

        eventually(listening)
        return self

    def save(self):
        """Return once all that it has acknowledged is in its file, which it replaces whole."""
        file = self.folder / "mosquitto.db"
        before = file.exists() and file.stat().st_ino
        self.process.send_signal(signal.SIGUSR1)
        eventually(lambda: file.exists() and file.stat().st_ino != before)

    def login(self):
        """The options with which the gateway gets in."""
        who = "--username", "gateway", "--password-file", self.folder / "password"
        return "--mqtt", self.url, "--ca", self.certificates.ca, *who

    def gateway(self, folder, *options, topic=FILTER):
        """`dpfilter gateway`, yet to be started."""
        return Server(self.folder / "gateway", "gateway", folder, "--topic", topic, *self.login(), *options)

    def publish(self, messages, version=mqtt.MQTTv311, login="fleet", **options):
        """Each is a topic and a payload. Returns once the broker has acknowledged all."""
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=version)
        client.username_pw_set(login, PASSWORD)
        client.max_inflight_messages_set(0)
        client.connect("127.0.0.1", self.plain_port)
        deadline = time.monotonic() + 60

        def wait(condition):
            while not condition():
                assert not client.loop(0.1) and time.monotonic() < deadline

        wait(client.is_connected)
        for sent in [client.publish(*each, **{"qos": 1} | options) for each in messages]:
            wait(sent.is_published)
        client.disconnect()


def bridge_to(broker, folder, topic=FILTER, password=PASSWORD, tls=None, login="gateway"):
    tls = tls or tls_context(broker.certificates.ca, None, None)
    where = Broker("127.0.0.1", broker.port, tls, login, password.encode())
    return bridging(folder.path, where, TopicFilter(topic), login)


def reports(study, count, step=START):
    return [(f"meters/m{i}/report", packet(study, step, i % 50)) for i in range(count)]


def sent(broker):
    return re.findall(r"Sending PUBLISH to gateway \(d\d, q1, r\d, m(\d+)", broker.stderr.read_text("utf-8"))


def acknowledged(broker):
    return re.findall(r"Received PUBACK from gateway \(Mid: (\d+)", broker.stderr.read_text("utf-8"))
