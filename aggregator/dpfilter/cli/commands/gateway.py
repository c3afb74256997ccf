"""`dpfilter gateway`: take devices' packets from an MQTT broker to the aggregator."""

import argparse
import codecs
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from dpfilter.server.gateway.mqtt.broker import Broker, parse_url, tls_context
from dpfilter.server.gateway.mqtt.topics import TopicFilter
from dpfilter.server.messages import event
from dpfilter_sdk import InputError
from dpfilter_sdk.toml_file import is_name

from ..parser import describe
from ..process import serve_until_signal

PASSWORD = "DPFILTER_MQTT_PASSWORD"
MAX_PASSWORD = 65_535  # bytes: MQTT's limit


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Subscribe to the packets that devices publish to an MQTT broker, and hand them to the aggregator's
        daemon. Use it when devices already talk to a broker, and do not connect to the daemon themselves. The
        broker must let each device write only its own topic. It needs the `mqtt` extra, and runs until Ctrl-C
        or SIGTERM.
        """,
        "dpfilter gateway data --mqtt mqtts://broker.example.org \\\n"
        "    --topic 'meters/+/report' --username gateway --password-file password.txt",
    )
    add = parser.add_argument
    add("folder", metavar="DIR", type=Path, help="the folder that `init` or `admin gateway-folder` made")
    broker = "the broker: mqtts://HOST[:PORT], or mqtt:// without TLS (default ports: 8883 and 1883)"
    add("--mqtt", metavar="URL", required=True, help=broker)
    add(
        "--topic",
        metavar="FILTER",
        required=True,
        help="the devices' topics, such as meters/+/report, where + is the device's id; of two +, the "
        "first is its group",
    )
    add("--username", metavar="NAME", help="the gateway's login at the broker")
    add("--password-file", metavar="FILE", type=Path, help=f"a file with its password; or set {PASSWORD}")
    add("--password", help=argparse.SUPPRESS)  # or it would be read as --password-file, and be quoted
    add(
        "--ca",
        metavar="PEM",
        type=Path,
        help="the authority behind the broker's certificate (default: the system's)",
    )
    add(
        "--cert",
        metavar="PEM",
        type=Path,
        help="the gateway's client certificate, if the broker asks for one",
    )
    add("--key", metavar="PEM", type=Path, help="its private key, if that is in another file")
    add("--client-id", metavar="ID", help="the name of the session at the broker (default: made from FILTER)")
    add(
        "--allow-plaintext",
        action="store_true",
        help="allow a login to be sent to another machine without TLS",
    )


def run(args: argparse.Namespace) -> None:
    topics, broker = TopicFilter(args.topic), broker_of(args)
    client_id = _name("--client-id", args.client_id) or topics.client_id
    try:
        from dpfilter.server.gateway.mqtt.bridge import bridging
    except ModuleNotFoundError:
        raise InputError("this command needs the `mqtt` extra: pip install '.[mqtt]'") from None

    @asynccontextmanager
    async def gateway() -> AsyncIterator[str]:
        if broker.exposed:
            event("without TLS, others on the network can read and forge packets", warning=True)
        if topics.shared:
            event(
                "a $share subscription can lose messages, as when Mosquitto restarts; "
                "give each gateway topics of its own",
                warning=True,
            )
        async with bridging(args.folder, broker, topics, client_id):
            yield f"subscribed to {topics.text} at {broker} as {client_id}"

    serve_until_signal(gateway(), str)


def broker_of(args: argparse.Namespace) -> Broker:
    host, port, secure = parse_url(args.mqtt)
    if not secure and (args.ca or args.cert or args.key):
        raise InputError("--ca, --cert and --key need TLS: use mqtts:// in --mqtt")
    username, password = _name("--username", args.username), _password(args)
    if password and not username:
        raise InputError(f"a password, from --password-file or {PASSWORD}, needs --username")
    tls = tls_context(args.ca, args.cert, args.key) if secure else None
    broker = Broker(host, port, tls, username, password)
    if username and broker.exposed and not args.allow_plaintext:
        raise InputError("the login would cross the network in the clear; use mqtts://, or --allow-plaintext")
    return broker


def _name(option: str, text: str | None) -> str | None:
    if text is not None and not is_name(text):
        raise InputError(f"{option}: expected a short printable name")
    return text


def _password(args: argparse.Namespace) -> bytes | None:
    if args.password is not None:
        raise InputError(f"other users can see a command line; use --password-file or {PASSWORD}")
    if args.password_file:
        with args.password_file.open("rb") as file:
            password: bytes = file.read(2 * MAX_PASSWORD).removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")
    elif not (password := os.fsencode(os.environ.get(PASSWORD, ""))):
        return None
    if len(password.splitlines()) != 1 or len(password) > MAX_PASSWORD or b"\0" in password:
        raise InputError(f"{args.password_file or PASSWORD}: expected a password on one line, in UTF-8")
    return password
