"""A stand-in aggregator that records what really crosses the socket, and can misbehave."""

import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

from dpfilter.server.rpc.serving import free_address
from dpfilter_sdk._proto import aggregator_pb2 as pb


def write_invite(path, *addresses, ca=None):
    """For plain connections, unless `ca` is given."""
    trust = "tls = false" if ca is None else f"ca = '''{ca}'''"
    path.write_text(f'format = 1\naddresses = {list(addresses)}\ntoken = "secret"\n{trust}\n')
    return path


class Capture:
    def __init__(self, folder):
        self.address = free_address("127.0.0.1:0")
        self.invite = write_invite(folder / "invite.toml", self.address)
        self.enrolments, self.raw, self.left = [], [], 0
        self.acks_to_lose = 0
        self.pem = None  # a certificate and its key, to serve TLS
        self.time = None  # what acknowledgements give as the time; release 1 gave none
        self.grace = 0.0  # what enrolment answers; release 1 gave none
        self.refusals = {}  # a status and a message, for "Enrol" or "Report"
        self.outcome = lambda step: pb.OUTCOME_STORED
        self.answering = threading.Event()
        self.answering.set()

    @property
    def batches(self):
        return [pb.Batch.FromString(raw) for raw in self.raw]

    @property
    def steps(self):
        return [step for batch in self.batches for step in batch.steps]

    @property
    def values(self):
        return [value for batch in self.batches for value in batch.values]

    def _refuse(self, name, context):
        if refusal := self.refusals.get(name):
            context.abort(grpc.StatusCode[refusal[0]], refusal[1])

    def _enrol(self, raw, context):
        self._refuse("Enrol", context)
        self.enrolments.append(pb.EnrolRequest.FromString(raw))
        return pb.EnrolResponse(participant=7, grace=self.grace).SerializeToString()

    def _leave(self, *_):
        self.left += 1
        return b""

    def _report(self, batches, context):
        for raw in batches:
            self._refuse("Report", context)
            self.raw.append(raw)
            self.answering.wait()
            if self.acks_to_lose:
                self.acks_to_lose -= 1
                context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "stored, but not acknowledged")
            outcomes = map(self.outcome, pb.Batch.FromString(raw).steps)
            yield pb.Ack(outcomes=outcomes, time=self.time).SerializeToString()

    def __enter__(self):
        handlers = {
            "Enrol": grpc.unary_unary_rpc_method_handler(self._enrol),
            "Leave": grpc.unary_unary_rpc_method_handler(self._leave),
            "Report": grpc.stream_stream_rpc_method_handler(self._report),
        }
        service = grpc.method_handlers_generic_handler("dpfilter.v1.Aggregator", handlers)
        self._server = grpc.server(
            ThreadPoolExecutor(8), [service], options=[("grpc.max_receive_message_length", 1 << 20)]
        )
        if self.pem:
            self._server.add_secure_port(self.address, grpc.ssl_server_credentials([(self.pem, self.pem)]))
        else:
            self._server.add_insecure_port(self.address)
        self._server.start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self._server.stop(0).wait()
