"""The one meaning of "still": nothing has moved by more than a given share for a few rounds."""

import math

from bsnode.steering import tuning

_PRECISIONS = [10.0**-digits for digits in range(16)]


class Stillness:
    def __init__(self) -> None:
        # For each precision: the movement since it was last passed, and when that was.
        self._drifts = [0.0] * len(_PRECISIONS)
        self._moved_s = [-math.inf] * len(_PRECISIONS)

    def note(self, change: float, now_s: float) -> None:
        """Relative changes add up, so that a slow crawl counts as movement."""
        for place, precision in enumerate(_PRECISIONS):
            self._drifts[place] += change
            if self._drifts[place] > precision:
                self._drifts[place], self._moved_s[place] = 0.0, now_s

    def from_s(self, within: float, round_s: float) -> float:
        """When it is still, if nothing more moves. `within` is rounded down to a power of ten."""
        place = next((at for at, share in enumerate(_PRECISIONS) if share <= within * 1.001), -1)
        return self._moved_s[place] + max(tuning.STILL_ROUNDS * round_s, tuning.SHORTEST_STILL_S)
