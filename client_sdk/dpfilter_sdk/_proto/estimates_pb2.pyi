from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class GetGroupsRequest(_message.Message):
    __slots__ = ("step", "groups")
    STEP_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    step: int
    groups: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, step: _Optional[int] = ..., groups: _Optional[_Iterable[str]] = ...) -> None: ...

class WatchGroupsRequest(_message.Message):
    __slots__ = ("from_step", "groups")
    FROM_STEP_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    from_step: int
    groups: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, from_step: _Optional[int] = ..., groups: _Optional[_Iterable[str]] = ...) -> None: ...

class ForecastRequest(_message.Message):
    __slots__ = ("steps", "groups", "all_groups")
    STEPS_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    ALL_GROUPS_FIELD_NUMBER: _ClassVar[int]
    steps: int
    groups: _containers.RepeatedScalarFieldContainer[str]
    all_groups: bool
    def __init__(self, steps: _Optional[int] = ..., groups: _Optional[_Iterable[str]] = ..., all_groups: bool = ...) -> None: ...

class StepPage(_message.Message):
    __slots__ = ("step", "fleet", "groups", "more", "misfit", "trusted", "complete")
    STEP_FIELD_NUMBER: _ClassVar[int]
    FLEET_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    MISFIT_FIELD_NUMBER: _ClassVar[int]
    TRUSTED_FIELD_NUMBER: _ClassVar[int]
    COMPLETE_FIELD_NUMBER: _ClassVar[int]
    step: int
    fleet: Figures
    groups: _containers.RepeatedCompositeFieldContainer[Figures]
    more: bool
    misfit: float
    trusted: bool
    complete: bool
    def __init__(self, step: _Optional[int] = ..., fleet: _Optional[_Union[Figures, _Mapping]] = ..., groups: _Optional[_Iterable[_Union[Figures, _Mapping]]] = ..., more: bool = ..., misfit: _Optional[float] = ..., trusted: bool = ..., complete: bool = ...) -> None: ...

class Figures(_message.Message):
    __slots__ = ("group", "value", "std", "participants", "reports", "plain", "plain_std", "trusted", "doubt", "enrolled")
    GROUP_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    STD_FIELD_NUMBER: _ClassVar[int]
    PARTICIPANTS_FIELD_NUMBER: _ClassVar[int]
    REPORTS_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    PLAIN_STD_FIELD_NUMBER: _ClassVar[int]
    TRUSTED_FIELD_NUMBER: _ClassVar[int]
    DOUBT_FIELD_NUMBER: _ClassVar[int]
    ENROLLED_FIELD_NUMBER: _ClassVar[int]
    group: str
    value: _containers.RepeatedScalarFieldContainer[float]
    std: _containers.RepeatedScalarFieldContainer[float]
    participants: int
    reports: int
    plain: _containers.RepeatedScalarFieldContainer[float]
    plain_std: _containers.RepeatedScalarFieldContainer[float]
    trusted: bool
    doubt: str
    enrolled: int
    def __init__(self, group: _Optional[str] = ..., value: _Optional[_Iterable[float]] = ..., std: _Optional[_Iterable[float]] = ..., participants: _Optional[int] = ..., reports: _Optional[int] = ..., plain: _Optional[_Iterable[float]] = ..., plain_std: _Optional[_Iterable[float]] = ..., trusted: bool = ..., doubt: _Optional[str] = ..., enrolled: _Optional[int] = ...) -> None: ...
