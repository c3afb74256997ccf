"""The log: one small interface, on SQLite or on NATS JetStream."""

from .base import Conflict as Conflict
from .base import Damaged as Damaged
from .base import Entry as Entry
from .base import Kind as Kind
from .base import Log as Log
from .base import LogError as LogError
from .base import LogFull as LogFull
