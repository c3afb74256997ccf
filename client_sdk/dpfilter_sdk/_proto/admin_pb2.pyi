from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class RotateInviteRequest(_message.Message):
    __slots__ = ("token",)
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    token: str
    def __init__(self, token: _Optional[str] = ...) -> None: ...

class RevokeRequest(_message.Message):
    __slots__ = ("participant", "erase")
    PARTICIPANT_FIELD_NUMBER: _ClassVar[int]
    ERASE_FIELD_NUMBER: _ClassVar[int]
    participant: int
    erase: bool
    def __init__(self, participant: _Optional[int] = ..., erase: bool = ...) -> None: ...

class RetuneRequest(_message.Message):
    __slots__ = ("study",)
    STUDY_FIELD_NUMBER: _ClassVar[int]
    study: str
    def __init__(self, study: _Optional[str] = ...) -> None: ...

class Done(_message.Message):
    __slots__ = ("remains",)
    REMAINS_FIELD_NUMBER: _ClassVar[int]
    remains: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, remains: _Optional[_Iterable[str]] = ...) -> None: ...
