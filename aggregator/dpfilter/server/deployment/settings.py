"""`aggregator.toml`: the operator's settings. docs/reference/settings.md describes each."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Literal

from dpfilter_sdk.addresses import read_address, read_addresses
from dpfilter_sdk.toml_file import Table, read_text

from ..log.base import NatsSettings

FORMAT = 2

Holder = Literal["operator", "reader", "gateway"]  # of a token that can be replaced with no restart
HOLDERS: tuple[Holder, ...] = ("operator", "reader", "gateway")


def token_line(holder: Holder, digest: str) -> str:
    command = "rotate-token" if holder == "operator" else f"rotate-{holder}-token"
    return f'{holder}_sha256 = "{digest}"  # `dpfilter admin {command}` replaces it'


def usual_grace(period: float) -> float:
    """A fifth of a step, within limits: devices may send only once a step ends, and not all at once."""
    return round(min(max(period / 5, 2.0), 300.0), 3)


@dataclass(frozen=True)
class Limits:
    participants: int = 1_000_000
    streams: int = 20_000
    reports_per_second: float = 1000.0
    clock_skew: float = 60.0


@dataclass(frozen=True)
class Settings:
    addresses: tuple[str, ...]
    listen: str
    http: str
    invite_sha256: str
    operator_sha256: str
    nats: NatsSettings
    tls: bool = True
    public_estimates: bool = False
    tickets: bool = False
    grace: float = 2.0
    catch_up: float = 10.0
    retention_days: float = 30.0
    group_retention_days: float = 90.0
    pack_after: float = 86_400.0
    limits: Limits = Limits()
    # A folder of release 1 lacks these two until their tokens are first rotated.
    gateway_sha256: str = ""
    reader_sha256: str = ""

    def token_digest(self, holder: Holder) -> str:
        return str(getattr(self, f"{holder}_sha256"))

    @classmethod
    def load(cls, path: Path) -> "Settings":
        top = Table.parse(read_text(path), str(path))
        top.version(FORMAT)
        limits, nats, tokens = top.table("limits", {}), top.table("nats"), top.table("tokens")
        settings = cls(
            addresses=read_addresses(top),
            listen=read_address(top, "listen"),
            http=read_address(top, "http") if top.line("http", "") else "",
            invite_sha256=tokens.line("invite_sha256"),
            operator_sha256=tokens.line("operator_sha256"),
            gateway_sha256=tokens.line("gateway_sha256", ""),
            reader_sha256=tokens.line("reader_sha256", ""),
            nats=_nats(nats, path.parent),
            tls=top.flag("tls", cls.tls),
            public_estimates=top.flag("public_estimates", cls.public_estimates),
            tickets=top.flag("tickets", cls.tickets),
            grace=top.number("grace", 0, 1e9, cls.grace),
            catch_up=top.number("catch_up", 0, 3600, cls.catch_up),
            retention_days=top.number("retention_days", 1e-6, 1e6, cls.retention_days),
            group_retention_days=top.number("group_retention_days", 1e-6, 1e6, cls.group_retention_days),
            pack_after=top.number("pack_after", 0.01, 1e9, cls.pack_after),
            limits=Limits(
                participants=limits.integer("participants", 1, default=Limits.participants),
                streams=limits.integer("streams", 1, 10**7, Limits.streams),
                reports_per_second=limits.number("reports_per_second", 0.01, 1e9, Limits.reports_per_second),
                clock_skew=limits.number("clock_skew", 0, 86_400, Limits.clock_skew),
            ),
        )
        for table in (top, limits, nats, tokens):
            table.finish()
        return settings

    def text(self) -> str:
        limits = self.limits
        tokens = "\n".join(
            token_line(each, hashed) for each in HOLDERS if (hashed := self.token_digest(each))
        )
        return f"""\
# The aggregator's settings. Restart `dpfilter serve` after a change.
format = {FORMAT}

addresses = {json.dumps(self.addresses)}  # where clients find it
listen = "{self.listen}"
http = "{self.http}"  # the live page and metrics; "" turns them off
tls = {json.dumps(self.tls)}
public_estimates = {json.dumps(self.public_estimates)}  # true: reading estimates takes no token
tickets = {json.dumps(self.tickets)}  # true: a device also needs a ticket; this cannot be undone

grace = {self.grace}  # seconds for which a step stays open after its end
catch_up = {self.catch_up}  # seconds after a restart in which backlogs still count as on time
retention_days = {self.retention_days}  # how long reports are kept
group_retention_days = {self.group_retention_days}  # and groups' estimates; the fleet's are kept for ever
pack_after = {self.pack_after}  # seconds after which reports are compressed, however few they are

[limits]
participants = {limits.participants}
streams = {limits.streams}  # open at once, in one process
reports_per_second = {limits.reports_per_second}  # from one participant, in bursts of 100 seconds' worth
clock_skew = {limits.clock_skew}  # seconds by which a device's clock may be ahead

[tokens]
invite_sha256 = "{self.invite_sha256}"  # until `dpfilter admin rotate-invite`
{tokens}

[nats]  # used only with `--log nats://...`
stream = "{self.nats.stream}"
"""


def _nats(table: Table, folder: Path) -> NatsSettings:
    texts = {field.name: table.text(field.name, "", longest=4096) for field in fields(NatsSettings)[2:]}
    for name in ("ca", "certificate", "key", "credentials"):
        if not texts[name].isprintable():
            table.fail(name, "expected the name of a file")
        if texts[name]:
            texts[name] = str(folder / texts[name])
    stream = table.line("stream")
    if not (stream.isascii() and stream.replace("-", "_").isidentifier()):
        table.fail("stream", "expected a name of letters, digits, '-' and '_'")
    return NatsSettings(stream, table.integer("replicas", 0, 5, 0), **texts)
