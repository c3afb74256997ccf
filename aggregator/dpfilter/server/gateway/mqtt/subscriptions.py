"""The topic filters that gateways have used from a folder, so that a changed one can be unsubscribed.

MQTT cannot list a session's subscriptions. Nor can a gateway tell which session it gets, since a broker may
go by the login in place of the client id. So it unsubscribes from every other filter that the folder has
known, which changes nothing where the session lacks one (MQTT-3.10.4-5). Each filter has a file of its own,
so gateways that share the folder need no lock.
"""

from pathlib import Path

import tomli_w

from dpfilter.server.deployment.private_files import write_private
from dpfilter.server.messages import event
from dpfilter_sdk import InputError
from dpfilter_sdk.toml_file import Table, read_text

from .topics import MAX_FILTER, TopicFilter

FORMAT = 1


def note_filter(folder: Path, topics: TopicFilter) -> list[str]:
    """Record this filter, and return the others. A fault here is no reason to stop the gateway."""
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
