"""A ticket as people see it: a label, and 125 random bits in Crockford's base 32, which survives typing."""

import re
import secrets
import unicodedata

from dpfilter_sdk.toml_file import MAX_NAME, is_name

from ..rpc.serving import digest

MAX_ISSUE = 500  # tickets in one call: with the longest labels and groups they fit a message and an entry

_ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_LOOK_ALIKES = str.maketrans("OIL", "011")
_SHAPE = re.compile(f"T[{_ALPHABET}]{{25}}")


def normal_label(text: str) -> str:
    return unicodedata.normalize("NFC", text[: 4 * MAX_NAME]).strip()  # no longer text composes into a name


def normal_id(text: str) -> str:
    """A gateway's id as the label that it matches. Text that is no name stays as it is, to be refused."""
    composed = unicodedata.normalize("NFC", text[: 4 * MAX_NAME + 1])
    return (is_name(composed) and normal_label(composed)) or text


def new_ticket() -> str:
    """It begins with a letter, so that no spreadsheet takes it for a number."""
    code = "".join(_ALPHABET[byte % 32] for byte in secrets.token_bytes(25))
    return "-".join(["T", *(code[at : at + 5] for at in range(0, 25, 5))])


def ticket_digest(text: str) -> str | None:
    """What the log keeps of a ticket, whatever its case, dashes and spaces. None if this is no ticket."""
    plain = re.sub(r"[\W_]", "", text[:MAX_NAME]).upper().translate(_LOOK_ALIKES)
    return digest(plain) if _SHAPE.fullmatch(plain) else None
