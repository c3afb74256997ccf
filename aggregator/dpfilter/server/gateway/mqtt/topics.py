"""The topic filter, which device a topic names, and the filters that a folder has used before."""

import hashlib
from pathlib import Path

import tomli_w

from dpfilter.server.deployment.private_files import write_private
from dpfilter.server.messages import event
from dpfilter.server.registry.ticket_text import normal_id
from dpfilter_sdk import InputError
from dpfilter_sdk.toml_file import Table, is_name, read_text

FORMAT = 1  # of the files in subscriptions/
MAX_FILTER = 1000  # characters


class TopicFilter:
    """The last `+` level is the device's id. One before it is the device's group."""

    def __init__(self, text: str) -> None:
        if not (text.isprintable() and len(text) <= MAX_FILTER):
            raise InputError(f"--topic: expected up to {MAX_FILTER:,} printable characters")
        self.text, levels = text, text.split("/")
        if "#" in text or any("+" in level and level != "+" for level in levels):
            raise InputError("--topic: a wildcard must be a + that fills its level, as in meters/+/report")
        self.shared = levels[0] == "$share"
        self._levels = levels[2:] if self.shared else levels  # $share/NAME/ is in no topic
        if not 1 <= self._levels.count("+") == levels.count("+") <= 2:
            raise InputError(
                "--topic: expected one + for the device's id, as in meters/+/report, "
                "or two for its group and then its id"
            )

    @property
    def client_id(self) -> str:
        """The same after a restart. Every broker must allow 23 letters and digits (MQTT-3.1.3-5)."""
        return f"dpfilter{hashlib.sha256(self.text.encode()).hexdigest()}"[:23]

    def sender(self, topic: str) -> tuple[str, str] | None:
        """The id and the group, or None if the topic does not match or they are not names."""
        levels, names = topic.split("/", len(self._levels)), []
        if len(levels) != len(self._levels):
            return None
        for wanted, level in zip(self._levels, levels, strict=True):
            if wanted == "+" and is_name(normal_id(level)):
                names.append(level)
            elif wanted == "+" or wanted != level:
                return None
        return names[-1], names[0] if len(names) == 2 else ""


def note_filter(folder: Path, topics: TopicFilter) -> list[str]:
    """Record this filter, and return the others. A fault here is no reason to stop the gateway.

    MQTT cannot list a session's subscriptions. Nor can a gateway tell which session it gets, since a broker
    may go by the login in place of the client id. So it unsubscribes from every other filter that the folder
    has known, which changes nothing where the session lacks one (MQTT-3.10.4-5). Each filter has a file of
    its own, so gateways that share the folder need no lock.
    """
    known, problems = set(), []
    for path in (folder / "subscriptions").glob("*.toml"):
        try:
            table = Table.parse(read_text(path), str(path))
            table.version(FORMAT)
            known.add(TopicFilter(table.text("filter", longest=MAX_FILTER)).text)
        except InputError as error:
            problems.append(str(error))
    if topics.text not in known:
        path = folder / "subscriptions" / f"{topics.client_id}.toml"
        try:
            write_private(path, tomli_w.dumps({"format": FORMAT, "filter": topics.text}))
        except OSError as error:
            problems.append(f"{path}: {error.strerror}")
    if problems:
        event("after a change of --topic, the old subscription may stay", warning=True, error=problems[0])
    return sorted(known - {topics.text})
