"""From a true reading to a report. This is where a device's mechanism is chosen."""

from ..study import Study
from .local import LocalNoise
from .masking import seal
from .report import Mechanism


def mechanism_for(study: Study, model: str, rho: float | None = None, mask_key: bytes = b"") -> Mechanism:
    """What a device of this study runs. It depends on nothing that a server says.

    The imports are here so that an app loads only the code that its study uses.
    """
    if study.events:
        from .prefilter import EventNoise

        return EventNoise(study, rho)
    if study.helper:
        from .masked import Masked
        from .proved import Proved

        return (Proved if study.helper.proofs else Masked)(study, model, mask_key, rho)
    if study.models[model].lasting:
        from .lasting import LastingNoise

        return LastingNoise(study, model, rho)
    return LocalNoise(study, model, rho)


def sealed_key(study: Study, model: str, mask_key: bytes) -> bytes:
    """What a device enrols with: its mask key for the helper, or nothing."""
    return seal(mask_key, study.helper.public_key, study.fingerprint(model)) if study.helper else b""
