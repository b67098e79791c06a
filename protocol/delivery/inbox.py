"""The receiving half of a link: the newest value in each slot, whatever the order of arrival."""

from collections.abc import Sequence

from protocol.wire.errors import PeerError
from protocol.wire.messages import Listing, Matrix, Message, Slot, slot_of

MAX_MATRICES = 2**17
MAX_MATRIX_BYTES = 2 * 1024**3


class Inbox:
    def __init__(self) -> None:
        self.values: dict[Slot, Message] = {}
        self._seqs: dict[Slot, int] = {}
        self._listing_seq = 0
        self._listed: set[Slot] = set()

    def require_room(self, messages: Sequence[Message]) -> None:
        new = [m for m in messages if isinstance(m, Matrix) and slot_of(m) not in self.values]
        count = len(self.values) + len(new)
        if new and (count > MAX_MATRICES or count * len(new[0].matrix) > MAX_MATRIX_BYTES):
            raise PeerError("too_large", f"{count} matrices are more than one link may hold")

    def offer(self, message: Message, seq: int) -> bool:
        """Take a message of packet `seq`, unless a newer stands. Returns whether it's news."""
        slot = slot_of(message)
        if self._is_outdated(slot, seq):
            return False
        is_news = self.values.get(slot) != message
        self.values[slot], self._seqs[slot] = message, seq
        if isinstance(message, Listing):
            listed = message.matrix_slots
            # A matrix from before the last listing that lacked it belongs to an earlier visit.
            self._seqs = dict.fromkeys(listed - self._listed, self._listing_seq) | self._seqs
            self._listing_seq, self._listed = seq, listed
            for other in [other for other, at in self._seqs.items() if self._unlisted(other, at)]:
                del self._seqs[other]
                self.values.pop(other, None)
        return is_news

    def _is_outdated(self, slot: Slot, seq: int) -> bool:
        return seq <= self._seqs.get(slot, 0) or self._unlisted(slot, seq)

    def _unlisted(self, slot: Slot, seq: int) -> bool:
        # A matrix may overtake the listing that lists it, so only a later listing withdraws it.
        return len(slot) > 1 and seq <= self._listing_seq and slot not in self._listed
