"""From a true reading to a report. This is where a device's mechanism is chosen."""

from ..study import Study
from .lasting import LastingNoise
from .local import LocalNoise
from .masked import Masked
from .masking import seal
from .prefilter import EventNoise
from .proved import Proved
from .report import Mechanism


def mechanism_for(study: Study, model: str, rho: float | None = None, mask_key: bytes = b"") -> Mechanism:
    """What a device of this study runs. It depends on nothing that a server says."""
    if study.events:
        return EventNoise(study, rho)
    if study.helper:
        return (Proved if study.helper.proofs else Masked)(study, model, mask_key, rho)
    return (LastingNoise if study.models[model].lasting else LocalNoise)(study, model, rho)


def sealed_key(study: Study, model: str, mask_key: bytes) -> bytes:
    """What a device enrols with: its mask key for the helper, or nothing."""
    return seal(mask_key, study.helper.public_key, study.fingerprint(model)) if study.helper else b""
