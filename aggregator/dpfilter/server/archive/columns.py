"""Lossless compression of a column of 64-bit integers.

A column is first made small: runs of equal numbers are given once with their lengths, and each number is
replaced by its difference from the one before it or from the median. The differences are split into byte
planes, since a noisy report's low byte is random while its others are nearly constant, and each plane
that is not all zeros is deflated alone. Arithmetic wraps, so every int64 comes back as it was.
"""

import io
import struct
import zlib

import numpy as np

from dpfilter_sdk.aliases import Ints

SAMPLE = 4096  # numbers by which the smaller kind of difference is chosen, and bytes by which noise is told

_SIZE = struct.Struct("<I")
_HEAD = struct.Struct("<?qB")  # whether differences are from the one before, the start or median, the planes


def write_column(out: io.BytesIO, column: Ints) -> None:
    """The column must not be empty."""
    column = np.ascontiguousarray(column, np.int64)
    starts = np.flatnonzero(np.append(True, column[1:] != column[:-1]))
    runs = len(starts) if 2 * len(starts) <= len(column) else 0
    out.write(_SIZE.pack(runs))
    if runs:
        _write_numbers(out, np.diff(starts, append=len(column)))
    _write_numbers(out, column[starts] if runs else column)


def read_column(source: io.BytesIO, count: int) -> Ints:
    if runs := _SIZE.unpack(source.read(_SIZE.size))[0]:
        lengths = _read_numbers(source, runs)
        return np.repeat(_read_numbers(source, runs), lengths)
    return _read_numbers(source, count)


def write_bytes(out: io.BytesIO, data: bytes) -> None:
    """Noise is stored as it is. The search for repeated strings is slow, so only regular data gets it."""
    sample = np.frombuffer(data, np.uint8)[len(data) // 2 :][:SAMPLE]
    noise = len(sample) == SAMPLE and np.bincount(sample, minlength=256).std() < 5  # it is 4 for pure noise
    deflater = zlib.compressobj(0 if noise else 1, strategy=zlib.Z_RLE)
    deflated = deflater.compress(data) + deflater.flush()
    if 64 < len(deflated) < len(data) / 3:
        deflated = min(deflated, zlib.compress(data, 4), key=len)
    out.write(_SIZE.pack(len(deflated)) + deflated)


def read_bytes(source: io.BytesIO) -> bytes:
    return zlib.decompress(source.read(_SIZE.unpack(source.read(_SIZE.size))[0]))


def _write_numbers(out: io.BytesIO, numbers: Ints) -> None:
    if len(numbers) == 1:
        out.write(_HEAD.pack(False, numbers[0], 0))
        return
    stride = len(numbers) // SAMPLE + 1
    median = np.sort(sample := numbers[::stride])[len(sample) // 2]
    chained = _bits(numbers[1::stride] - numbers[:-1:stride]) < _bits(sample - median)
    differences = np.diff(numbers, prepend=numbers[0]) if chained else numbers - median
    folded = (differences << 1) ^ (differences >> 63)  # 0, -1, 1, -2 become 0, 1, 2, 3
    used = int(np.bitwise_or.reduce(folded))
    planes = [plane for plane in range(8) if used >> 8 * plane & 0xFF]
    out.write(_HEAD.pack(chained, numbers[0] if chained else median, sum(1 << plane for plane in planes)))
    for plane in planes:
        write_bytes(out, folded.astype("<i8", copy=False).view(np.uint8)[plane::8].tobytes())


def _read_numbers(source: io.BytesIO, count: int) -> Ints:
    chained, base, planes = _HEAD.unpack(source.read(_HEAD.size))
    octets = np.zeros((count, 8), np.uint8)
    for plane in range(8):
        if planes >> plane & 1:
            octets[:, plane] = np.frombuffer(read_bytes(source), np.uint8)
    folded = octets.view("<u8")[:, 0]
    differences = (folded >> np.uint64(1)).astype(np.int64) ^ -(octets[:, 0] & 1).astype(np.int64)
    return np.asarray((np.cumsum(differences) if chained else differences) + np.int64(base))


def _bits(numbers: Ints) -> float:
    return float(np.log2(1 + np.abs(numbers.astype(float))).sum())
