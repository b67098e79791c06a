"""The limits that a BS keeps beside its cap: its own, and those that user nodes tell it of."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, Mask
from cellbeam.constraints import Constraint, is_shared
from cellbeam.maths.forms import Forms
from protocol.wire.constraints import MAX_LIMITS, LoadNumbers, Loads, SharedLimit
from protocol.wire.packing import unpack_matrices


class Kept(NamedTuple):
    """All `[L]`, in the order of the forms, whose rows are the limits' keys."""

    forms: Forms
    bounds_w: Floats
    scales: Floats
    partners: tuple[int, ...]  # the BSs that it shares any with

    @classmethod
    def of(cls, antennas: int, own: Sequence[Constraint], told: Iterable[SharedLimit]) -> "Kept":
        rows = {c.key: (c.terms[c.bs or 0] / c.scale, c.bound_w / c.scale, c.scale) for c in own}
        partners: set[int] = set()
        for each in told:
            if each.matrix is not None and is_shared(each.key) and len(rows) < MAX_LIMITS - 1:
                matrix = unpack_matrices([each.matrix], antennas)[0]
                rows[each.key] = matrix, each.bound_w, each.scale
                partners.update(each.stations)
        forms = Forms.of(antennas, {key: row[0] for key, row in sorted(rows.items())})
        bounds_w, scales = np.reshape([rows[key][1:] for key in forms.rows.tolist()], (-1, 2)).T
        return cls(forms, bounds_w, scales, tuple(sorted(partners)))

    @property
    def keys(self) -> Indices:
        return self.forms.rows

    @property
    def are_shared(self) -> Mask:
        return np.asarray(is_shared(self.keys))

    def stated(self, beams: Complexes, prices: Floats, aims: Floats | float = 1.0) -> Loads | None:
        """With each bound times its share in `aims`."""
        if not self.keys.size:
            return None
        loads = self.forms.loads(beams)
        return Loads.of(LoadNumbers(self.keys, self.bounds_w * aims, self.scales, prices, loads))
