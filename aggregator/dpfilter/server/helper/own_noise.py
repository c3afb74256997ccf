"""The aggregator's noise for a masked sum: the same in every copy of its log.

A dishonest helper knows the masks and can leave out its own noise, so this noise alone hides a
reading from it. Two draws for one sum could be averaged, and a restored backup would make a second.
So the exact sampler takes its digits from HMAC-SHA256 in counter mode, and not from the system.

The key is the hash of a secret that the log has held since before its first sum, and of the digests of
the credentials of those in the sum. Every copy of the log has both, and the helper lacks the secret,
so to it the digits are as good as random. The masks rest on the same assumption about HMAC.

- The same step and participants get the same noise, whatever masks the helper returns. All that any
  number of copies publish is then a function of one noisy sum and of the helper's own answers.
- Other participants get independent noise. Equal noise would cancel in the difference of two sums,
  and leave a true reading. That goes for the lists of one step too, since no two have the same members.

This does not cover a second sum over other participants, which is a second release for those in both:
k such sums hide as well as one with its noise divided by sqrt(k). It takes a dishonest helper, and
either a step that was still open when the copy was made or an answer that leaves out other keys. Nor
does it cover a step in a copy of release 1's log, which has no secret yet. That is why a copy also
gives up the steps that its original may have published (`restore`), whenever it knows that it is one.
"""

import hashlib
import hmac
import struct
from collections.abc import Iterable
from itertools import chain, count

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Ints
from dpfilter_sdk.mechanisms import noise
from dpfilter_sdk.study.fixed_point import fixed_point

_DIGITS = struct.Struct(">8I")  # of `noise.DIGIT_BITS` each


def own_noise(study: Study, model: str, step: int, secret: str, lists: Iterable[Iterable[bytes]]) -> Ints:
    """A full noise for each reading of each list of credentials' digests, in units of the grid.

    Changing how it is derived would be a second draw.
    """
    label = b"dpfilter sum noise 1" + study.fingerprint(model) + struct.pack(">q", step)
    point, width, drawn = fixed_point(study, model), len(study.readings(model)), []
    for digests in lists:
        draw = _digits(hashlib.sha256(b"".join([secret.encode(), *sorted(digests)])).digest(), label)
        # The two halves of `noise.gaussian`, which takes no source of digits so that no device can be seeded.
        drawn += [
            noise._round_sum(0, point.sigma, point.exponent, *noise._half_normal(draw), draw)
            for _ in range(width)
        ]
    return np.array(drawn, np.int64).reshape(-1, width)


def _digits(key: bytes, label: bytes) -> noise.Draw:
    blocks = (hmac.digest(key, label + block.to_bytes(8), "sha256") for block in count())
    return chain.from_iterable(map(_DIGITS.unpack, blocks)).__next__
