"""A study with groups, and the operator's commands for tickets."""

import csv
import io
import json
import math

from dpfilter.server.daemon import Options, running
from dpfilter.server.rpc.serving import free_address
from dpfilter_sdk import Study
from dpfilter_sdk.transport.invite import Invite
from rigs.site import Client, admin

GROUPED = """
format = 2
name = "level"
period = 1.0
[privacy]
epsilon = 1.0
delta = 1e-5
[estimate]
names = ["level"]
unit = "m"
cycles = []
groups = {groups}
[models.tank]
readings = ["depth"]
rho = 0.25
bounds = [[-100, 100]]
"""


def grouped(*groups):
    """To a device this is `level()`."""
    return Study.loads(GROUPED.format(groups=json.dumps(groups or ["north", "south", "Zürich"])))


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def run_tickets(site, table, *flags, status=0):
    """What `admin tickets` prints for a file with this text."""
    (path := site.root / "labels.csv").write_text(table, encoding="utf-8")
    return admin(site, "tickets", path, *flags, status=status)


def issue(site, table, *flags):
    """Each label's ticket."""
    return {row["label"]: row["ticket"] for row in rows_of(run_tickets(site, table, *flags))}


def listed(site, *columns):
    return [tuple(row[column] for column in columns) for row in rows_of(admin(site, "list"))]


def start_ingest(site, folder):
    options = Options("ingest", site.log, free_address("127.0.0.1:0"), "", site.clock, math.inf)
    return site.servers.start(running(folder, options))


def client_at(site, channel, **options):
    return Client(channel, site.study, Invite.load(site.folder.invite_file).token, **options)
