"""What a crash reporter would upload of the SDK's frames."""

import traceback
from pathlib import Path

import dpfilter_sdk

SDK = str(Path(dpfilter_sdk.__file__).parent)


def sdk_variables(error, started_only=False):
    """The text of an error, of its causes, and of the variables in their frames within the SDK.

    `started_only` leaves out a frame that was interrupted on its `def` line, before any of its code ran.
    """
    if error is None:
        return ""
    frames = [
        frame.f_locals
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_code.co_filename.startswith(SDK)
        and not (started_only and frame.f_code.co_name == "report" and line == frame.f_code.co_firstlineno)
    ]
    causes = (sdk_variables(each, started_only) for each in (error.__cause__, error.__context__))
    return f"{error!r} {frames!r} {' '.join(causes)}"
