"""A packet: one report, with all that is needed to enrol its sender. See docs/reference/protocol.md.

Nothing comes back through the app's transport, and any packet may be the first to arrive, so each stands
alone. It holds one report, so that its bytes do not depend on what else was waiting. It names no device
and holds no credential: the gateway says who sent it.
"""

import math
import struct
from dataclasses import dataclass

from ..errors import InputError
from ..mechanisms.masking import SEALED_BYTES
from ..mechanisms.report import LAST_STEP, MISSING
from ..study.parsing import MAX_READINGS
from ..toml_file import is_name

VERSION = 1
MAX_PACKET = 32_768  # bytes; only proofs come anywhere near
CHECK_BYTES = 8
MAX_EXPONENT = 1100  # beyond any double's

# The version, flags, number of words, bytes of the group, check, sigma, exponent and step.
HEAD = struct.Struct(f"<BBBH{CHECK_BYTES}sdhq")
LEAVING, ORIGIN, FILLED, SEALED, PROOF = 1, 2, 4, 8, 16


@dataclass(frozen=True, slots=True)
class Packet:
    """The contents of a packet: everything that leaves a device through `send`. `read_packet` makes one.

    An app's tests usually need only `step`, `values` and `sigma`.

    Attributes:
        check: The first 8 bytes of `Study.fingerprint`, which identify the study and the model.
        step: The step that is reported. With `leaving`, the last step that the device reported.
        words: The noisy or masked readings as integers. Each stands for `word * 2**exponent`.
        sigma: The standard deviation of the report's fresh noise; zero in a masked study.
        exponent: The power of two that is the unit of `words`.
        group: The device's group, or "".
        origin: In an event study, the step at which the device's prefilter last started afresh. Else None.
        filled: In an event study, whether the app skipped this step, so that zero events were counted.
        sealed_key: In a masked study, the device's mask key, encrypted so that only the helper can read it.
        proof: In a masked study with proofs, the masked readings and their proof, in place of `words`.
        leaving: Whether the packet says that the device has left the study. It then holds no report.
    """

    check: bytes
    step: int
    words: tuple[int, ...] = ()
    sigma: float = 0.0
    exponent: int = 0
    group: str = ""
    origin: int | None = None
    filled: bool = False
    sealed_key: bytes = b""
    proof: bytes = b""
    leaving: bool = False

    @property
    def values(self) -> tuple[float, ...]:
        """The noisy readings in their own unit, with NaN for a missing one. Masked ones look random."""
        scale = 2.0 ** (self.exponent // 2), 2.0 ** -(-self.exponent // 2)  # neither overflows
        return tuple(math.nan if word == MISSING else word * scale[0] * scale[1] for word in self.words)


def write_packet(packet: Packet) -> bytes:
    group, words = packet.group.encode(), packet.words
    flags = LEAVING * packet.leaving | ORIGIN * (packet.origin is not None) | FILLED * packet.filled
    flags |= SEALED * bool(packet.sealed_key) | PROOF * bool(packet.proof)
    terms = packet.check, packet.sigma, packet.exponent, packet.step
    parts = [
        HEAD.pack(VERSION, flags, len(words), len(group), *terms),
        struct.pack(f"<{len(words)}q", *words),
        b"" if packet.origin is None else struct.pack("<q", packet.origin),
        packet.sealed_key,
        packet.proof and struct.pack("<H", len(packet.proof)) + packet.proof,
        group,
    ]
    return b"".join(parts)


def read_packet(data: bytes | bytearray | memoryview) -> Packet:
    """Decode a packet, such as to check in an app's tests what leaves the device.

    Args:
        data: The bytes that a `Participant` passed to its `send` function.

    Raises:
        InputError: The bytes are not a whole packet of a known version.
    """
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"a packet is bytes, not {type(data).__name__}")
    if not HEAD.size <= (size := memoryview(data).nbytes) <= MAX_PACKET:
        raise InputError(f"a packet has {HEAD.size} to {MAX_PACKET} bytes, not {size}")
    whole, at = bytes(data), HEAD.size
    version, flags, width, group_bytes, check, sigma, exponent, step = HEAD.unpack_from(whole)
    if version != VERSION:
        raise InputError(f"this is not a packet of version {VERSION}: its first byte is {version}")

    def take(count: int) -> bytes:
        nonlocal at
        if (at := at + count) > size:
            raise InputError("the packet is cut short")
        return whole[at - count : at]

    words = struct.unpack(f"<{width}q", take(8 * width))
    origin = struct.unpack("<q", take(8))[0] if flags & ORIGIN else None
    sealed_key = take(SEALED_BYTES) if flags & SEALED else b""
    proof = take(int.from_bytes(take(2), "little")) if flags & PROOF else b""
    group = read_name(take(group_bytes)) if group_bytes else ""
    if at < size:
        raise InputError(f"the packet has {size - at} byte(s) after its end")
    if group is None:
        raise InputError("the packet's group is not a name")
    if flags >= 2 * PROOF or (flags & FILLED and origin is None) or (flags & PROOF and not proof):
        raise InputError("the packet's flags are not valid")
    if (bool(words) + bool(proof) + (flags & LEAVING)) != 1 or width > MAX_READINGS:
        raise InputError(f"a packet has 1 to {MAX_READINGS} values, or a proof, or says that its device left")
    if not (0 <= (origin or 0) <= step <= LAST_STEP and 0 <= sigma < math.inf):
        raise InputError("the packet's step, origin or sigma is out of range")
    if abs(exponent) > MAX_EXPONENT:
        raise InputError("the packet's exponent is out of range")
    filled, leaving = bool(flags & FILLED), bool(flags & LEAVING)
    return Packet(check, step, words, sigma, exponent, group, origin, filled, sealed_key, proof, leaving)


def read_name(data: bytes) -> str | None:
    """A group or a device's id as text, or None if it is not a short printable line in UTF-8."""
    try:
        return text if is_name(text := data.decode()) else None
    except UnicodeDecodeError:
        return None
