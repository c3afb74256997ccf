"""Time and memory with 100,000 enrolled participants beside 10,000, restart included."""

import time

from common import cpu_seconds, finish, load, new_aggregator, server, target
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.transport.channel import bearer, method


def measure(participants: int) -> dict[str, float]:
    with new_aggregator(catch_up=0.0) as folder:
        command, token = ("-m", "dpfilter", "serve", folder.path), bearer(folder.operator_token)

        def await_estimate() -> None:
            """Of a step that has not closed yet, and with everybody present."""
            with folder.channel(folder.settings.listen) as channel:
                request = pb.WatchEstimatesRequest(from_step=int(time.time() - folder.settings.grace))
                for estimate in method(channel, "Aggregator.WatchEstimates")(request, 60, token):
                    if estimate.participants == participants:
                        return

        with server(*command) as daemon:
            found = {
                "seconds to enrol and report": load(folder, "crowd", participants=participants)["seconds"]
            }
            await_estimate()
            cpu = cpu_seconds(daemon)
            time.sleep(10)
            found["CPU seconds a step"] = (cpu_seconds(daemon) - cpu) / 10
            found["MiB"] = daemon.memory_info().rss / 2**20
            daemon.kill()
        began = time.monotonic()
        with server(*command) as daemon:
            await_estimate()
            found["seconds from kill -9 to a new estimate"] = time.monotonic() - began
            return found | {"MiB after the restart": daemon.memory_info().rss / 2**20}


small, large = measure(10_000), measure(100_000)
for name in small:
    target(f"{name}, {large[name]:.3g} / {small[name]:.3g}", large[name] / small[name], most=12)
finish()
