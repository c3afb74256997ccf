"""Whether reports go to the invite's addresses, or to the app's own transport."""

import inspect
from collections.abc import Callable

from ..aliases import FilePath
from ..errors import InputError
from ..toml_file import path_text
from .invite import Invite

Send = Callable[[bytes], object]

NOT_A_FUNCTION = (
    "send must be a plain function that returns once the transport has the packet; for a coroutine, "
    "wait for asyncio.run_coroutine_threadsafe(...).result()"
)


def route_of(invite: FilePath | None, send: Send | None, ticket: str) -> Invite | Send:
    if send is None:
        if invite is None:
            raise InputError("`invite` must be a path, unless `send` takes the packets")
        return Invite.load(path_text(invite, "`invite`"))
    if not callable(send) or inspect.iscoroutinefunction(send):
        raise InputError(NOT_A_FUNCTION)
    if invite is not None or ticket:
        raise InputError("with `send` the gateway enrols the device: pass None as the invite, and no ticket")
    return send
