from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class PacketOutcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    PACKET_OUTCOME_UNSPECIFIED: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_STORED: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_LATE: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_FUTURE: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_MALFORMED: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_MISMATCH: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_REVOKED: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_LEFT: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_TOO_MANY_KEYS: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_THROTTLED: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_SUSPENDED: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_FULL: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_UNKNOWN_GROUP: _ClassVar[PacketOutcome]
    PACKET_OUTCOME_NO_TICKET: _ClassVar[PacketOutcome]
PACKET_OUTCOME_UNSPECIFIED: PacketOutcome
PACKET_OUTCOME_STORED: PacketOutcome
PACKET_OUTCOME_LATE: PacketOutcome
PACKET_OUTCOME_FUTURE: PacketOutcome
PACKET_OUTCOME_MALFORMED: PacketOutcome
PACKET_OUTCOME_MISMATCH: PacketOutcome
PACKET_OUTCOME_REVOKED: PacketOutcome
PACKET_OUTCOME_LEFT: PacketOutcome
PACKET_OUTCOME_TOO_MANY_KEYS: PacketOutcome
PACKET_OUTCOME_THROTTLED: PacketOutcome
PACKET_OUTCOME_SUSPENDED: PacketOutcome
PACKET_OUTCOME_FULL: PacketOutcome
PACKET_OUTCOME_UNKNOWN_GROUP: PacketOutcome
PACKET_OUTCOME_NO_TICKET: PacketOutcome

class DeliverRequest(_message.Message):
    __slots__ = ("packets", "devices", "groups")
    PACKETS_FIELD_NUMBER: _ClassVar[int]
    DEVICES_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    packets: _containers.RepeatedScalarFieldContainer[bytes]
    devices: _containers.RepeatedScalarFieldContainer[bytes]
    groups: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, packets: _Optional[_Iterable[bytes]] = ..., devices: _Optional[_Iterable[bytes]] = ..., groups: _Optional[_Iterable[bytes]] = ...) -> None: ...

class DeliverResponse(_message.Message):
    __slots__ = ("outcomes",)
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    outcomes: _containers.RepeatedScalarFieldContainer[PacketOutcome]
    def __init__(self, outcomes: _Optional[_Iterable[_Union[PacketOutcome, str]]] = ...) -> None: ...
