"""An asyncio app whose sensor ticks every 0.3 s, in steps of 1 s: async_sensor.py INVITE STATE [READINGS]"""

import asyncio
import sys
from pathlib import Path

from dpfilter_sdk import Participant

STUDY = Path(__file__).parent / "studies" / "traffic.toml"


async def main(invite: str, state: str, readings: str = "30") -> None:
    async with Participant(STUDY, invite, state, combine="mean") as me:
        for tick in range(int(readings)):
            me.observe([3.75 * tick])  # the true position, which never leaves this process
            await asyncio.sleep(0.3)
    print(f"{me.status.stored} reports stored, {me.status.pending} waiting for the next start")


asyncio.run(main(*sys.argv[1:]))
