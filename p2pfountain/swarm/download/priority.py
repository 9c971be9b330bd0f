"""Which segments a fetch wants, and how soon. Both may change while it runs."""

import enum


class Priority(enum.Enum):
    NONE = enum.auto()  # not asked for
    NORMAL = enum.auto()  # the rarest first
    URGENT = enum.auto()  # before any other, and in order


class Priorities:
    """The priority of every segment, as two sets. Each is NONE at first."""

    def __init__(self) -> None:
        self.wanted = 0  # NORMAL or URGENT
        self.urgent = 0

    def set(self, segments: int, priority: Priority) -> None:
        self.wanted = self.wanted & ~segments if priority is Priority.NONE else self.wanted | segments
        self.urgent = self.urgent | segments if priority is Priority.URGENT else self.urgent & ~segments

    def of(self, segment: int) -> Priority:
        if self.urgent >> segment & 1:
            return Priority.URGENT
        return Priority.NORMAL if self.wanted >> segment & 1 else Priority.NONE
