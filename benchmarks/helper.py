"""The helper's answer for one step of 100,000 participants, over gRPC and TLS."""

import os
import statistics
import tempfile
import time
from pathlib import Path

import tomli_w

from common import TRAFFIC, finish, server, target
from dpfilter.server.helper.daemon import HelperFolder
from dpfilter.server.helper.own_noise import own_noise
from dpfilter.server.helper.service import MAX_REGISTER
from dpfilter.server.helper.store import handle_of
from dpfilter_sdk import Study
from dpfilter_sdk._proto import helper_pb2 as pb
from dpfilter_sdk.mechanisms import masking
from dpfilter_sdk.transport.channel import bearer, method, open_channel

PARTICIPANTS, GROUPS = 100_000, 10_000

with tempfile.TemporaryDirectory() as root:
    folder = HelperFolder(Path(root, "helper"))
    table = folder.create("127.0.0.1:0", proofs=False)
    text = TRAFFIC.replace("[estimate]", 'trust = "masked"\n[estimate]') + "bounds = [[-1e7, 1e7]]\n"
    folder.study_file.write_text(text := text + tomli_w.dumps({"helper": table}))
    about = {"model": "car", "fingerprint": Study.load(folder.study_file).fingerprint()}
    token, public_key = bearer(folder.token_file.read_text().strip()), bytes.fromhex(table["public_key"])
    sealed = [masking.seal(os.urandom(32), public_key, about["fingerprint"]) for _ in range(PARTICIPANTS)]
    handles, times = b"".join(map(handle_of, sealed)), []
    with (
        server("-m", "dpfilter", "helper", "serve", folder.path),
        open_channel(table["address"], table["ca"]) as channel,
    ):
        began = time.perf_counter()
        for at in range(0, PARTICIPANTS, MAX_REGISTER):
            request = pb.RegisterRequest(sealed_keys=sealed[at : at + MAX_REGISTER], **about)
            method(channel, "Helper.Register")(request, 60, token)
        print(f"opening the keys, once: {time.perf_counter() - began:.1f} s")
        for step in range(7):
            began = time.perf_counter()
            answer = method(channel, "Helper.Unmask")(
                pb.UnmaskRequest(step=step, handles=handles, **about), 60, token
            )
            times.append(time.perf_counter() - began)
            assert answer.masks and not answer.excluded
        began, sizes = time.perf_counter(), [PARTICIPANTS // GROUPS] * GROUPS
        request = pb.UnmaskRequest(step=7, handles=handles, sizes=sizes, **about)
        assert len(method(channel, "Helper.UnmaskLists")(request, 60, token).masks) == GROUPS
        print(f"in {GROUPS:,} groups: {time.perf_counter() - began:.2f} s")
began = time.perf_counter()
own_noise(Study.loads(text), "car", 7, "secret", [[b"%064x" % group] * sizes[0] for group in range(GROUPS)])
print(f"the aggregator's noise for {GROUPS:,} groups: {time.perf_counter() - began:.2f} s")
print(f"median {statistics.median(times):.2f} s")
target("seconds for the slowest of 7 steps", max(times), most=1)
finish()
