from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class IssueMode(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ISSUE_MODE_NEW: _ClassVar[IssueMode]
    ISSUE_MODE_REISSUE: _ClassVar[IssueMode]
    ISSUE_MODE_REPLACE: _ClassVar[IssueMode]
ISSUE_MODE_NEW: IssueMode
ISSUE_MODE_REISSUE: IssueMode
ISSUE_MODE_REPLACE: IssueMode

class RotateInviteRequest(_message.Message):
    __slots__ = ("token",)
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    token: str
    def __init__(self, token: _Optional[str] = ...) -> None: ...

class RevokeRequest(_message.Message):
    __slots__ = ("participant", "erase", "label")
    PARTICIPANT_FIELD_NUMBER: _ClassVar[int]
    ERASE_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    participant: int
    erase: bool
    label: str
    def __init__(self, participant: _Optional[int] = ..., erase: bool = ..., label: _Optional[str] = ...) -> None: ...

class SuspendRequest(_message.Message):
    __slots__ = ("participant", "label", "resume")
    PARTICIPANT_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    participant: int
    label: str
    resume: bool
    def __init__(self, participant: _Optional[int] = ..., label: _Optional[str] = ..., resume: bool = ...) -> None: ...

class IssueTicketsRequest(_message.Message):
    __slots__ = ("tickets", "mode", "check_only")
    TICKETS_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    CHECK_ONLY_FIELD_NUMBER: _ClassVar[int]
    tickets: _containers.RepeatedCompositeFieldContainer[NewTicket]
    mode: IssueMode
    check_only: bool
    def __init__(self, tickets: _Optional[_Iterable[_Union[NewTicket, _Mapping]]] = ..., mode: _Optional[_Union[IssueMode, str]] = ..., check_only: bool = ...) -> None: ...

class NewTicket(_message.Message):
    __slots__ = ("label", "group", "digest")
    LABEL_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    label: str
    group: str
    digest: str
    def __init__(self, label: _Optional[str] = ..., group: _Optional[str] = ..., digest: _Optional[str] = ...) -> None: ...

class IssueTicketsResponse(_message.Message):
    __slots__ = ("tickets",)
    TICKETS_FIELD_NUMBER: _ClassVar[int]
    tickets: _containers.RepeatedCompositeFieldContainer[Issued]
    def __init__(self, tickets: _Optional[_Iterable[_Union[Issued, _Mapping]]] = ...) -> None: ...

class Issued(_message.Message):
    __slots__ = ("valid", "group")
    VALID_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIELD_NUMBER: _ClassVar[int]
    valid: bool
    group: str
    def __init__(self, valid: bool = ..., group: _Optional[str] = ...) -> None: ...

class CancelTicketRequest(_message.Message):
    __slots__ = ("label",)
    LABEL_FIELD_NUMBER: _ClassVar[int]
    label: str
    def __init__(self, label: _Optional[str] = ...) -> None: ...

class ReleaseTicketsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class RetuneRequest(_message.Message):
    __slots__ = ("study",)
    STUDY_FIELD_NUMBER: _ClassVar[int]
    study: str
    def __init__(self, study: _Optional[str] = ...) -> None: ...

class Done(_message.Message):
    __slots__ = ("remains", "participants")
    REMAINS_FIELD_NUMBER: _ClassVar[int]
    PARTICIPANTS_FIELD_NUMBER: _ClassVar[int]
    remains: _containers.RepeatedScalarFieldContainer[str]
    participants: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, remains: _Optional[_Iterable[str]] = ..., participants: _Optional[_Iterable[int]] = ...) -> None: ...
