"""An aggregator on a clock that the test sets, and a bare client of its protocol."""

import csv
import io
import math
import os
import tomllib
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout

import grpc
import pytest
import tomli_w

from dpfilter.cli.main import main
from dpfilter.server.daemon import Options, running
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import ManualClock, embedded
from dpfilter_sdk import Participant, Study
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.transport.channel import bearer, method
from dpfilter_sdk.transport.invite import Invite
from rigs.processes import eventually

START = 1000  # the first open step

LEVEL = """
format = 1
name = "level"
period = 1.0
[privacy]
epsilon = 1.0
delta = 1e-5
[estimate]
names = ["level"]
unit = "m"
forget_after = 20
[models.tank]
states = ["level"]
readings = ["depth"]
rho = 0.25
bounds = [[-100, 100]]
A = [[0.9]]
B = [[0.5, 0]]
C = [[1]]
D = [[0, 0.1]]
L = [[1]]
x0 = [0]
P0 = [[4]]
"""


def level(*replacements):
    text = LEVEL
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return Study.loads(text)


def with_helper(study, table, **more):
    document = tomllib.loads(study.text)
    document["privacy"]["trust"] = "masked"
    return Study.loads(tomli_w.dumps(document | {"helper": table | more}))


def command(*args, status=0):
    """Run the command in this process, and return what it printed."""
    with redirect_stdout(io.StringIO()) as out:
        assert main(list(map(str, args))) == status
    return out.getvalue()


def admin(site, action, *args, status=0):
    return command("admin", action, site.folder.path, *args, status=status)


def export(folder, *flags):
    with redirect_stderr(io.StringIO()):  # its warnings about the model
        return list(csv.DictReader(io.StringIO(command("export", folder.path, *flags))))


def http_get(address, path, token=None):
    """The status and the text."""
    request = urllib.request.Request(f"http://{address}{path}")
    if token:
        request.add_header("Authorization", f"Bearer {token}")
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


@contextmanager
def refused(code, text=""):
    with pytest.raises(grpc.RpcError) as caught:
        yield
    assert caught.value.code().name == code
    assert text in caught.value.details()


class Client:
    """Sends the very numbers that it is given."""

    def __init__(self, channel, study, token, model=None, credential=None, **fields):
        self.channel, self.credential, model = channel, credential or os.urandom(32), study.model_name(model)
        self.terms = mechanism_for(study, model)
        self.enrolment = pb.EnrolRequest(
            credential=self.credential,
            model=model,
            fingerprint=study.fingerprint(model),
            **fields,
        )
        answer = self.call("Enrol", self.enrolment, token)
        self.id, self.group = answer.participant, answer.group

    def call(self, name, request, secret=None):
        return method(self.channel, f"Aggregator.{name}")(
            request, 60, bearer(secret or self.credential.hex())
        )

    def batch(self, reports, **changes):
        """`reports` maps steps to numbers."""
        values = [round(math.ldexp(value, -self.terms.exponent)) for value in reports.values()]
        fields = {
            "steps": reports,
            "values": values,
            "sigma": self.terms.sigma,
            "exponent": self.terms.exponent,
        }
        return pb.Batch(**fields | changes)

    def send(self, reports, **changes):
        (ack,) = self.call("Report", iter([self.batch(reports, **changes)]))
        return [pb.Outcome.Name(outcome).removeprefix("OUTCOME_").lower() for outcome in ack.outcomes]


class Site:
    def __init__(self, root, study=None, log=None, **settings):
        self.root, self.study, self.log = root, study or level(), log
        settings = {"grace": 0.0, "catch_up": 0.0} | settings
        self.folder = Folder.create(root / "aggregator", self.study, ["127.0.0.1:0"], **settings)
        self.clock = ManualClock((START + 0.5) * self.study.period + settings["grace"])
        self._stack = ExitStack()

    def __enter__(self):
        with ExitStack() as stack:
            self.servers = stack.enter_context(embedded())
            options = Options(log=self.log, clock=self.clock, leap=math.inf)
            self.daemon = self.servers.start(running(self.folder, options))
            self.channel = stack.enter_context(self.folder.channel(self.daemon.listen))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def restart(self, *clients):
        self.__exit__()
        self.__enter__()
        for client in clients:
            client.channel = self.channel

    def client(self, **options):
        return Client(self.channel, self.study, Invite.load(self.folder.invite_file).token, **options)

    def participant(self, name, **options):
        return Participant(self.study, self.folder.invite_file, self.root / name, **options)

    def close(self, step, wait=True):
        """Move the clock on until this step has closed."""
        self.clock.now = (step + 1.5) * self.study.period + self.folder.settings.grace
        eventually(lambda: self.daemon.registry.current.closed >= step)
        if wait:
            eventually(lambda: self.daemon.feed.latest and self.daemon.feed.latest[0] >= step)

    def estimate(self, step=None):
        call = method(self.channel, "Aggregator.GetEstimate")
        return call(pb.GetEstimateRequest(step=step), 30, bearer(self.folder.operator_token))

    def export(self, *flags):
        return export(self.folder, *flags)

    def get(self, path, token=None):
        return http_get(self.daemon.http, path, token)
