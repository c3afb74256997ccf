from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Outcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    OUTCOME_UNSPECIFIED: _ClassVar[Outcome]
    OUTCOME_STORED: _ClassVar[Outcome]
    OUTCOME_LATE: _ClassVar[Outcome]
    OUTCOME_FUTURE: _ClassVar[Outcome]
OUTCOME_UNSPECIFIED: Outcome
OUTCOME_STORED: Outcome
OUTCOME_LATE: Outcome
OUTCOME_FUTURE: Outcome

class EnrolRequest(_message.Message):
    __slots__ = ("credential", "model", "fingerprint", "sealed_key", "group", "ticket")
    CREDENTIAL_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    SEALED_KEY_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    credential: bytes
    model: str
    fingerprint: bytes
    sealed_key: bytes
    group: str
    ticket: str
    def __init__(self, credential: _Optional[bytes] = ..., model: _Optional[str] = ..., fingerprint: _Optional[bytes] = ..., sealed_key: _Optional[bytes] = ..., group: _Optional[str] = ..., ticket: _Optional[str] = ...) -> None: ...

class EnrolResponse(_message.Message):
    __slots__ = ("participant", "group", "grace", "other_ticket")
    PARTICIPANT_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIELD_NUMBER: _ClassVar[int]
    GRACE_FIELD_NUMBER: _ClassVar[int]
    OTHER_TICKET_FIELD_NUMBER: _ClassVar[int]
    participant: int
    group: str
    grace: float
    other_ticket: bool
    def __init__(self, participant: _Optional[int] = ..., group: _Optional[str] = ..., grace: _Optional[float] = ..., other_ticket: bool = ...) -> None: ...

class Batch(_message.Message):
    __slots__ = ("steps", "values", "sigma", "exponent", "origin", "filled", "proofs")
    STEPS_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    SIGMA_FIELD_NUMBER: _ClassVar[int]
    EXPONENT_FIELD_NUMBER: _ClassVar[int]
    ORIGIN_FIELD_NUMBER: _ClassVar[int]
    FILLED_FIELD_NUMBER: _ClassVar[int]
    PROOFS_FIELD_NUMBER: _ClassVar[int]
    steps: _containers.RepeatedScalarFieldContainer[int]
    values: _containers.RepeatedScalarFieldContainer[int]
    sigma: float
    exponent: int
    origin: int
    filled: _containers.RepeatedScalarFieldContainer[bool]
    proofs: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, steps: _Optional[_Iterable[int]] = ..., values: _Optional[_Iterable[int]] = ..., sigma: _Optional[float] = ..., exponent: _Optional[int] = ..., origin: _Optional[int] = ..., filled: _Optional[_Iterable[bool]] = ..., proofs: _Optional[_Iterable[bytes]] = ...) -> None: ...

class Ack(_message.Message):
    __slots__ = ("outcomes", "time")
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    outcomes: _containers.RepeatedScalarFieldContainer[Outcome]
    time: float
    def __init__(self, outcomes: _Optional[_Iterable[_Union[Outcome, str]]] = ..., time: _Optional[float] = ...) -> None: ...

class LeaveRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class LeaveResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetEstimateRequest(_message.Message):
    __slots__ = ("step",)
    STEP_FIELD_NUMBER: _ClassVar[int]
    step: int
    def __init__(self, step: _Optional[int] = ...) -> None: ...

class WatchEstimatesRequest(_message.Message):
    __slots__ = ("from_step",)
    FROM_STEP_FIELD_NUMBER: _ClassVar[int]
    from_step: int
    def __init__(self, from_step: _Optional[int] = ...) -> None: ...

class Estimate(_message.Message):
    __slots__ = ("step", "value", "covariance", "participants", "reports", "misfit", "trusted", "complete", "plain", "plain_std", "doubt", "enrolled")
    STEP_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    PARTICIPANTS_FIELD_NUMBER: _ClassVar[int]
    REPORTS_FIELD_NUMBER: _ClassVar[int]
    MISFIT_FIELD_NUMBER: _ClassVar[int]
    TRUSTED_FIELD_NUMBER: _ClassVar[int]
    COMPLETE_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    PLAIN_STD_FIELD_NUMBER: _ClassVar[int]
    DOUBT_FIELD_NUMBER: _ClassVar[int]
    ENROLLED_FIELD_NUMBER: _ClassVar[int]
    step: int
    value: _containers.RepeatedScalarFieldContainer[float]
    covariance: _containers.RepeatedScalarFieldContainer[float]
    participants: int
    reports: int
    misfit: float
    trusted: bool
    complete: bool
    plain: _containers.RepeatedScalarFieldContainer[float]
    plain_std: _containers.RepeatedScalarFieldContainer[float]
    doubt: str
    enrolled: int
    def __init__(self, step: _Optional[int] = ..., value: _Optional[_Iterable[float]] = ..., covariance: _Optional[_Iterable[float]] = ..., participants: _Optional[int] = ..., reports: _Optional[int] = ..., misfit: _Optional[float] = ..., trusted: bool = ..., complete: bool = ..., plain: _Optional[_Iterable[float]] = ..., plain_std: _Optional[_Iterable[float]] = ..., doubt: _Optional[str] = ..., enrolled: _Optional[int] = ...) -> None: ...
