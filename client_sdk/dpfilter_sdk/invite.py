"""The invite: where the aggregator is, how to recognise it, and the token that enrols."""

import os
import re
from dataclasses import dataclass, field

from .errors import InputError
from .toml_file import FilePath, Table, read_text

FORMAT = 1
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+)):([0-9]{1,5})")


@dataclass(frozen=True)
class Invite:
    addresses: tuple[str, ...]
    token: str = field(repr=False)
    ca: str  # the certificate authority to trust, in PEM; empty for the system's
    tls: bool = True

    @classmethod
    def load(cls, path: FilePath) -> "Invite":
        table = Table.parse(read_text(path), os.fsdecode(path))
        table.version(FORMAT)
        invite = cls(
            addresses=read_addresses(table),
            token=table.line("token"),
            ca=table.text("ca", "", longest=65_536),
            tls=table.flag("tls", True),
        )
        table.finish()
        if not invite.token.isascii():
            table.fail("token", "expected the ASCII token that the aggregator made")
        if invite.tls and invite.ca and not _holds_certificates(invite.ca):
            table.fail("ca", "expected certificates in PEM, or nothing for the system's authorities")
        return invite


def _holds_certificates(pem: str) -> bool:
    import ssl  # slow to import, and not needed for reading a study

    try:
        # Comments between the certificates may be in any language.
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(
            cadata=pem.encode("ascii", "replace").decode()
        )
    except ssl.SSLError:
        return False
    return True


def split_address(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[3]) > 65535:
        raise InputError(f"expected an address as HOST:PORT, not {address!r}")
    return match[1] or match[2], int(match[3])


def read_address(table: Table, key: str) -> str:
    return _checked(table, key, table.line(key))


def read_addresses(table: Table) -> tuple[str, ...]:
    return tuple(_checked(table, "addresses", address) for address in table.names("addresses", 64))


def _checked(table: Table, key: str, address: str) -> str:
    try:
        split_address(address)
    except InputError as error:
        table.fail(key, str(error))
    return address
