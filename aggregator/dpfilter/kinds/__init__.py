"""The one place that asks which kind a study is. A new kind is a folder here, and a line in `kind_of`."""

from dpfilter_sdk import Study
from dpfilter_sdk.study.values import is_self_tuning

from .base import StudyKind
from .fleet.kind import LocalFleet, MaskedFleet
from .selftuning.kind import SelfTuningLocal, SelfTuningMasked


def kind_of(study: Study) -> StudyKind:
    if study.events:
        from .events.kind import EventStudy  # scipy.signal would double other studies' start-up

        return EventStudy(study)
    if is_self_tuning(study):
        return SelfTuningMasked(study) if study.helper else SelfTuningLocal(study)
    return MaskedFleet(study) if study.helper else LocalFleet(study)
