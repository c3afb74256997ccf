"""The helper's folder and its gRPC service."""

import asyncio
import os
import sqlite3
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, closing
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tomli_w

from dpfilter_sdk import InputError, StateError, Study
from dpfilter_sdk._proto import helper_pb2 as pb
from dpfilter_sdk.addresses import read_address
from dpfilter_sdk.storage import lock_folder
from dpfilter_sdk.toml_file import Table, read_text

from ..deployment.certificates import Certificates
from ..deployment.private_files import new_folder, write_private
from ..messages import event
from ..rpc.serving import Code, Refusal, digest, new_token, public_and_listen, require, serving
from .lists import MAX_LISTS, Lists
from .vault import HANDLE_BYTES, AlreadyAnswered, Vault

FORMAT = 1
DEFAULT_ADDRESS = "127.0.0.1:7472"
MAX_MESSAGE = 32 << 20  # twice the list of the largest fleet
MAX_REGISTER = 4096
_T = TypeVar("_T")


class HelperFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.certificates = path, Certificates(path)
        self.settings_file, self.study_file = path / "helper.toml", path / "study.toml"
        self.token_file, self.vault_file = path / "aggregator.token", path / "helper.db"

    def create(self, address: str = DEFAULT_ADDRESS, listen: str | None = None) -> dict[str, str]:
        """Make a new folder, and return the study's `[helper]` table."""
        (public,), bound = public_and_listen([address], listen)
        with new_folder(self.path), closing(Vault(self.vault_file, create=True)) as vault:
            self.certificates.create([public])
            token = new_token()
            write_private(self.token_file, token + "\n")
            settings = {
                "format": FORMAT,
                "address": public,
                "listen": bound,
                "aggregator_sha256": digest(token),
            }
            write_private(self.settings_file, tomli_w.dumps(settings))
            return {
                "address": public,
                "public_key": vault.public_key.hex(),
                "ca": self.certificates.trusted(),
            }

    def settings(self) -> tuple[str, str, str]:
        """The public address, the one to bind, and the digest of the aggregator's token."""
        if not self.settings_file.exists():
            raise InputError(f"{self.path} is not a helper's folder; make one with `dpfilter helper init`")
        table = Table.parse(read_text(self.settings_file), str(self.settings_file))
        table.version(FORMAT)
        found = read_address(table, "address"), read_address(table, "listen"), table.line("aggregator_sha256")
        table.finish()
        return found


class HelperService:
    def __init__(
        self, study: Study, vault: Vault, thread: ThreadPoolExecutor, aggregator_digest: str
    ) -> None:
        self._study, self._vault, self._thread, self._aggregator = study, vault, thread, aggregator_digest

    def _check(self, request: pb.RegisterRequest | pb.UnmaskRequest, context: Any) -> None:
        require(context, self._aggregator, "the token of this helper's aggregator")
        if request.model not in self._study.models or request.fingerprint != self._study.fingerprint(
            request.model
        ):
            raise Refusal(Code.FAILED_PRECONDITION, "the aggregator's study or model is not the helper's")

    async def _run(self, work: Callable[..., _T], *args: object) -> _T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work, self._study, *args)
        except AlreadyAnswered as error:
            event("refused a second list for a step", warning=True, error=str(error))
            raise Refusal(Code.ALREADY_EXISTS, str(error)) from None
        except InputError as error:
            raise Refusal(Code.INVALID_ARGUMENT, str(error)) from None
        except (sqlite3.Error, OSError) as error:
            raise Refusal(Code.UNAVAILABLE, f"the helper's database: {error}") from None

    async def Register(self, request: pb.RegisterRequest, context: Any) -> pb.RegisterResponse:
        self._check(request, context)
        if len(request.sealed_keys) > MAX_REGISTER:
            raise Refusal(Code.INVALID_ARGUMENT, f"at most {MAX_REGISTER} keys at a time")
        await self._run(self._vault.register, request.model, request.sealed_keys[:])
        return pb.RegisterResponse()

    async def Unmask(self, request: pb.UnmaskRequest, context: Any) -> pb.UnmaskResponse:
        self._check(request, context)
        answer = await self._run(self._vault.unmask, request.model, request.step, *_listed(request))
        return pb.UnmaskResponse(unknown=answer.unknown, excluded=answer.excluded, masks=answer.masks)

    UnmaskLists = Unmask


def _listed(request: pb.UnmaskRequest) -> tuple[list[bytes], Lists]:
    data = request.handles
    if len(data) % HANDLE_BYTES:
        raise Refusal(Code.INVALID_ARGUMENT, f"a handle has {HANDLE_BYTES} bytes")
    count = len(data) // HANDLE_BYTES
    if len(request.sizes) > MAX_LISTS or sum(sizes := request.sizes[:] or [count]) != count:
        raise Refusal(
            Code.INVALID_ARGUMENT, f"expected up to {MAX_LISTS:,} lists, which hold all the handles"
        )
    handles = [data[at : at + HANDLE_BYTES] for at in range(0, len(data), HANDLE_BYTES)]
    return handles, Lists(np.array(sizes, np.int64))


@asynccontextmanager
async def running(folder: HelperFolder, new_study: Study | None = None) -> AsyncIterator[str]:
    """Serve for the length of the block, and give the address. A new study becomes the folder's copy."""
    _, listen, aggregator = folder.settings()
    if not new_study and not folder.study_file.exists():
        raise InputError("the helper has no copy of the study yet; give it once with --study")
    study = new_study or Study.load(folder.study_file)
    with ExitStack() as stack:
        stack.callback(os.close, lock_folder(folder.path))
        try:
            vault = stack.enter_context(closing(Vault(folder.vault_file)))
        except sqlite3.Error as error:
            raise StateError(f"{folder.vault_file} cannot be used: {error}") from None
        if not study.helper or study.helper.public_key != vault.public_key:
            raise InputError("the study's [helper] table is not the one that this helper's `init` printed")
        if new_study:
            write_private(folder.study_file, study.text)
        service = HelperService(study, vault, stack.enter_context(ThreadPoolExecutor(1)), aggregator)
        services = {pb.DESCRIPTOR.services_by_name["Helper"]: service}
        async with serving(services, listen, folder.certificates.server, MAX_MESSAGE, max_calls=64):
            yield listen
