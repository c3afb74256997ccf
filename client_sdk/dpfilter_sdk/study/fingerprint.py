"""What a device uses of a study, and its hash."""

import hashlib
import struct
from collections.abc import Iterable

from ..aliases import Part
from .values import Contract


def fingerprint(study: Contract, model: str) -> bytes:
    digest = hashlib.sha256()
    for part in _device_parts(study, model):
        raw = b"".join(map(_encode, part.values()))
        digest.update(struct.pack(">I", len(raw)) + raw)
    return digest.digest()


def device_differences(old: Contract, new: Contract, model: str) -> list[str]:
    """The study-file keys that give a device of this model different fingerprints in two studies."""
    if model not in old.model_names or model not in new.model_names or bool(old.events) != bool(new.events):
        return ["events" if old.events or new.events else f"models.{model}"]
    before, after = (
        {key: _encode(value) for part in _device_parts(study, model) for key, value in part.items()}
        for study in (old, new)
    )
    keys = [key for key in before | after if key and before.get(key) != after.get(key)]
    if old.models and old.models[model].protect != new.models[model].protect:
        keys = [f"models.{model}.protect" if key == f"models.{model}.C" else key for key in keys]
    return keys


def _device_parts(study: Contract, model: str) -> list[Part]:
    """What a device uses, in the fingerprint's order."""
    parts: list[Part] = [
        {"format": "dpfilter study 1"},
        {"name": study.name},
        {"models": model},
        {"privacy.calibration": study.calibration},
        {"privacy.trust": study.trust},
        {"period": [study.period], "privacy.epsilon": [study.epsilon], "privacy.delta": [study.delta]},
    ]
    if study.events:
        parts += study.events.fingerprint_parts()
    else:
        chosen, table = study.models[model], f"models.{model}"
        parts += [
            {f"{table}.readings": [len(chosen.readings)], f"{table}.rho": [chosen.rho]},
            {f"{table}.C": chosen.CS.flat},
            {f"{table}.bounds": [] if chosen.bounds is None else chosen.bounds.flat},
        ]
        if chosen.lasting:
            parts.append(
                {f"{table}.lasting": [chosen.lasting], f"{table}.lasting_cycle": [chosen.lasting_cycle]}
            )
    if helper := study.helper:
        parts += [
            {"helper.public_key": helper.public_key.hex()},
            {"helper.horizon": [helper.horizon], "helper.max_participants": [helper.max_participants]},
        ]
        if helper.proofs:
            parts.append({"helper.verification_key_sha256": helper.verification_key_sha256.hex()})
    return parts


def _encode(value: str | Iterable[float]) -> bytes:
    # Adding 0.0 turns -0.0 into 0.0.
    return value.encode() if isinstance(value, str) else b"".join(struct.pack(">d", x + 0.0) for x in value)
