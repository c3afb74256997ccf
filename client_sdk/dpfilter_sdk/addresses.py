"""Addresses as HOST:PORT, in studies, invites and settings."""

import re

from .errors import InputError
from .toml_file import Table

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+)):([0-9]{1,5})")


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
