"""Reading all of a log, to find damage before anybody needs what is damaged."""

from dpfilter_sdk import Study

from ..log import Kind, Log
from ..log.records import report_dtype
from ..registry.enrolment import Enrolment
from .checkpoints import load_checkpoint
from .packs import decode_pack


async def check_log(log: Log, study: Study) -> int:
    """The number of entries. Raises `Damaged` for the first that is."""
    await log.check_storage()
    count, dtype = 0, report_dtype(study)
    for kind in sorted(Kind, key=lambda kind: kind == Kind.CHECKPOINT):  # last, since it can be rebuilt
        async for entry in log.scan(kind):
            count += 1
            if kind == Kind.ARCHIVE:  # a pack of release 2 has only the checksums inside it
                decode_pack(entry.data, dtype)
    await Enrolment(log, study).sync()
    await load_checkpoint(log)
    return count
