"""The invite: where the aggregator is, how to recognise it, and the token that enrols."""

import os
from dataclasses import dataclass, field

from ..addresses import read_addresses
from ..aliases import FilePath
from ..toml_file import Table, read_text

FORMAT = 1


@dataclass(frozen=True)
class Invite:
    """The keys of an `invite.toml`."""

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
