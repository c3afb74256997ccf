"""What may change when a running filter is given a new study."""

from dpfilter_sdk import InputError, Study


def check_same_devices(old: Study, new: Study) -> None:
    for name in old.models:
        if name not in new.models or new.fingerprint(name) != old.fingerprint(name):
            raise InputError(f"the new study changes what the devices of model {name!r} use")


def same_shared_states(old: Study, new: Study) -> bool:
    return (old.shared and old.shared.states) == (new.shared and new.shared.states)


def same_states(old: Study, new: Study, model: str) -> bool:
    """Whether what is known of this model's participants still means the same."""
    return same_shared_states(old, new) and old.models[model].states == new.models[model].states
