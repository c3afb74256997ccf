"""An app that reports a car's position once a second: embedded_participant.py INVITE STATE [SECONDS]"""

import sys
import time
from contextlib import suppress
from pathlib import Path

from dpfilter_sdk import AlreadyReportedError, Participant

STUDY = Path(__file__).parent / "studies" / "traffic.toml"
invite, state = sys.argv[1:3]
seconds = int(sys.argv[3]) if sys.argv[3:] else 10

with Participant(STUDY, invite=invite, state=state) as me:
    for second in range(seconds):
        time.sleep(1 - time.time() % 1)
        position = 12.5 * second  # the true reading, which never leaves this process
        with suppress(AlreadyReportedError):  # the clock was set back
            me.report([position])
    delivered = me.flush(timeout=10)
    print(f"{me.status.stored} reports stored, each with {me.sigma:.0f} m of noise")
    if not delivered:
        print(f"{me.status.pending} wait for the next start: {me.status.last_error}")
