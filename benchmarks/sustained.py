"""2,000 connected participants at 1 Hz for five minutes."""

import sys

import numpy as np

from common import finish, load, new_aggregator, server, target

PARTICIPANTS = 2000
SECONDS = int(sys.argv[1]) if sys.argv[1:] else 300

with new_aggregator() as folder, server("-m", "dpfilter", "serve", folder.path) as daemon:
    found = load(folder, "steady", streams=PARTICIPANTS, seconds=SECONDS, server=daemon.pid)
print(f"the daemon used {found['cores'][0]:.2f} of a core")
_, second, *_, last = (np.median(part) / 2**20 for part in np.array_split(found["memory"], 5))
print(f"memory: {second:.0f} MiB in the second fifth of the run, {last:.0f} MiB in the last")
target("fewest reports in a step", min(found["reports"]), least=PARTICIPANTS)
target("growth of memory", last / second, most=1.05)
target("ms from closing to a watcher, p99", 1000 * np.percentile(found["delays"], 99), most=250)
finish()
