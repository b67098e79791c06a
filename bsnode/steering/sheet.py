"""Writes a BS's own sheet."""

from typing import Any

import numpy as np

from bsnode.duals import DualThread
from bsnode.steering.view import checksum
from cellbeam.arrays import Floats
from protocol.wire.fields import MAX_VALUE


def beam_part(dual: DualThread, weights: Floats) -> dict[str, Any]:
    """The fields of a sheet that say what the beams deliver, with `weights` as the duals."""
    own = dual.own
    values = np.concatenate([own.cell.targets, own.noise_w, weights, dual.gains.ravel()])
    return {
        "user_count": len(own.ids),
        "columns": dual.keys.astype("<i8").tobytes(),
        "values": np.minimum(values, MAX_VALUE).astype("<f8").tobytes(),
        "lone_w": min(float(own.lone_power_w.sum()), MAX_VALUE),
        "price": dual.price,
        "asks": checksum(sorted(own.attached.items())),
        "channels": own.version,
    }
