"""The sending half of a link: the newest value in each slot, resent until it is acknowledged."""

import math
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from protocol.wire.messages import Listing, Matrix, Message, Slot, slot_of

WINDOW_BYTES = 4 * 1024**2  # of matrices in flight


def size_bytes(message: Message) -> int:
    """Roughly, for filling packets and windows."""
    return 512 + (len(message.matrix) if isinstance(message, Matrix) else 0)


@dataclass(slots=True)
class Unacked:
    message: Message
    sent_s: float = -math.inf
    seqs: deque[int] = field(default_factory=lambda: deque(maxlen=32))  # packets that carried it


class Outbox:
    def __init__(self) -> None:
        self.values: dict[Slot, Message] = {}
        self.unacked: dict[Slot, Unacked] = {}
        self._sends_factors = True  # until the peer turns out too old for them

    def put(self, message: Message) -> bool:
        """Replace the value in the message's slot. Returns whether that was news."""
        slot = slot_of(message)
        if self.values.get(slot) == message:
            return False
        self.values[slot], self.unacked[slot] = message, Unacked(self._readable(message))
        if isinstance(message, Listing):
            listed = message.matrix_slots
            for other in [other for other in self.values if len(other) > 1 and other not in listed]:
                del self.values[other]
                self.unacked.pop(other, None)
        return True

    def send_factors(self, is_wanted: bool) -> None:
        """An older peer acknowledges the packets whose factors it passed over, so all go again."""
        if is_wanted != self._sends_factors:
            self._sends_factors = is_wanted
            for slot, value in self.values.items():
                if isinstance(value, Matrix) and value.antennas:
                    self.unacked[slot] = Unacked(self._readable(value))

    def _readable(self, message: Message) -> Message:
        if self._sends_factors or not isinstance(message, Matrix):
            return message
        return message.in_full()

    def acknowledge(self, seqs: Collection[int]) -> None:
        arrived = set(seqs)
        self.unacked = {
            slot: entry for slot, entry in self.unacked.items() if arrived.isdisjoint(entry.seqs)
        }

    def start_over(self) -> None:
        """The peer has lost everything."""
        self.unacked = {slot: Unacked(self._readable(value)) for slot, value in self.values.items()}

    def doubt(self) -> None:
        """Marks all as undelivered, like `start_over`, but lets what is in flight wait its time."""
        sent_s = {slot: entry.sent_s for slot, entry in self.unacked.items()}
        self.unacked = {
            slot: Unacked(self._readable(message), sent_s.get(slot, -math.inf))
            for slot, message in self.values.items()
        }

    def hurry(self) -> None:
        """What is in flight is known to be lost."""
        for entry in self.unacked.values():
            entry.sent_s = -math.inf

    def sendable(self, with_matrices: bool) -> Iterator[Unacked]:
        room_bytes = WINDOW_BYTES if with_matrices else 0
        for slot, entry in self.unacked.items():
            if len(slot) == 1:
                yield entry
            elif room_bytes > 0:
                room_bytes -= size_bytes(entry.message)
                yield entry
