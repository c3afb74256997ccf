"""The helper's folder, and its daemon."""

import hashlib
import os
import secrets
import sqlite3
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, closing
from pathlib import Path

import tomli_w

from dpfilter_sdk import InputError, StateError, Study
from dpfilter_sdk._proto import helper_pb2 as pb
from dpfilter_sdk.addresses import read_address
from dpfilter_sdk.proofs.xof import SEED_SIZE
from dpfilter_sdk.storage import lock_folder
from dpfilter_sdk.toml_file import Table, read_text

from ..deployment.certificates import Certificates
from ..deployment.private_files import new_folder, write_private
from ..rpc.serving import digest, new_token, public_and_listen, serving
from .limits import NO_LIMITS, ListLimits
from .proved import is_verification_key, warn_if_unproved
from .service import MAX_MESSAGE, HelperService
from .store import HelperStore

FORMAT = 2  # in format 1, a limit that is not stated is not enforced
DEFAULT_ADDRESS = "127.0.0.1:7472"


class HelperFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.certificates = path, Certificates(path)
        self.settings_file, self.study_file = path / "helper.toml", path / "study.toml"
        self.token_file, self.store_file = path / "aggregator.token", path / "helper.db"
        self.key_file = path / "verification.key"

    def create(
        self,
        address: str = DEFAULT_ADDRESS,
        listen: str | None = None,
        *,
        proofs: bool = True,
        limits: ListLimits = NO_LIMITS,
    ) -> dict[str, str]:
        """Make a new folder, and return the study's `[helper]` table.

        Only a rehearsal, in which one party runs both servers, leaves out `limits`.
        """
        stated = {key: value for key, value in limits._asdict().items() if value is not None}
        ListLimits.read(Table(stated, "the helper's limits", InputError), limits)
        (public,), bound = public_and_listen([address], listen)
        with new_folder(self.path), closing(HelperStore(self.store_file, create=True)) as store:
            self.certificates.create([public])
            token = new_token()
            write_private(self.token_file, token + "\n")
            settings = {
                "format": FORMAT,
                "address": public,
                "listen": bound,
                "aggregator_sha256": digest(token),
            }
            write_private(self.settings_file, tomli_w.dumps(settings | stated))
            table = {"address": public, "public_key": store.public_key.hex()}
            if proofs:
                write_private(self.key_file, key := secrets.token_bytes(SEED_SIZE))
                table["verification_key_sha256"] = hashlib.sha256(key).hexdigest()
            return table | {"ca": self.certificates.trusted()}

    def verification_key(self, study: Study) -> bytes:
        """The key that the study commits to, or nothing if it has no proofs."""
        if not (study.helper and study.helper.proofs):
            return b""
        if not self.key_file.exists() or not is_verification_key(study, key := self.key_file.read_bytes()):
            raise InputError(
                f"{self.key_file} is missing, or is not the key that the study's [helper] table names"
            )
        return key

    def settings(self) -> tuple[str, str, str, ListLimits]:
        """The public address, the one to bind, the digest of the aggregator's token, and the limits."""
        if not self.settings_file.exists():
            raise InputError(f"{self.path} is not a helper's folder; make one with `dpfilter helper init`")
        table = Table.parse(read_text(self.settings_file), str(self.settings_file))
        limits = ListLimits.read(table, NO_LIMITS if table.version(FORMAT) == 1 else ListLimits())
        found = read_address(table, "address"), read_address(table, "listen"), table.line("aggregator_sha256")
        table.finish()
        return (*found, limits)


@asynccontextmanager
async def running(folder: HelperFolder, new_study: Study | None = None) -> AsyncIterator[str]:
    """Serve for the length of the block, and give the address. A new study becomes the folder's copy."""
    _, listen, aggregator, limits = folder.settings()
    if not new_study and not folder.study_file.exists():
        raise InputError("the helper has no copy of the study yet; give it once with --study")
    study = new_study or Study.load(folder.study_file)
    with ExitStack() as stack:
        stack.callback(os.close, lock_folder(folder.path))
        try:
            store = stack.enter_context(closing(HelperStore(folder.store_file, limits)))
        except sqlite3.Error as error:
            raise StateError(f"{folder.store_file} cannot be used: {error}") from None
        if not study.helper or study.helper.public_key != store.public_key:
            raise InputError(
                "the study's [helper] table is not the one that this helper's `init` printed; "
                "put that table in the study, or serve from the folder that it came from"
            )
        key = folder.verification_key(study)
        warn_if_unproved(study)
        limits.warn_if_absent()
        if new_study:
            write_private(folder.study_file, study.text)
        service = HelperService(study, store, stack.enter_context(ThreadPoolExecutor(1)), aggregator, key)
        services = {pb.DESCRIPTOR.services_by_name["Helper"]: service}
        async with serving(services, listen, folder.certificates.server, MAX_MESSAGE, max_calls=64):
            yield listen
