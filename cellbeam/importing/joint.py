"""Joint transmission: all base stations as one transmitter, with a group of antennas for each."""

from typing import Any

import numpy as np

from cellbeam import constraints, limits
from cellbeam import values as checks
from cellbeam.arrays import Indices
from cellbeam.channels import check_factors
from cellbeam.errors import InputError
from cellbeam.importing.joining import Joined

_LOST = "the phases between BSs are lost in them"
_NOT_WITH_JOINT = {
    "serving_bs": "every BS serves every user",
    "link_floor_db": "each user has only one link",
    "antenna_group": "each BS becomes a group",
    "max_group_power_w": "each BS becomes a group, whose cap is max_power_w",
    "R_protected": f"it holds correlation matrices, and {_LOST}; name the receivers as protected",
}


def joint_antennas(whole: Joined) -> Indices:
    """Each BS's antennas. Raises InputError unless the channels can be joined."""
    axes = whole.axes
    if axes.holds_matrices:
        raise InputError(
            f"joint transmission needs channel vectors, not correlation matrices: {_LOST}"
        )
    if axes.count("path") > 1:
        raise InputError(
            f"joint transmission cannot use paths that are summed in power: {_LOST}; "
            "import the frequency response"
        )
    if not whole.has_even_samples:
        raise InputError("joint transmission needs the same samples from every BS")
    antennas = whole.bs_antennas
    antennas = np.full(axes.count("bs"), axes.antenna_count) if antennas is None else antennas
    if antennas.sum() > limits.MAX_ANTENNAS:
        raise InputError(
            f"the BSs have {antennas.sum():,} antennas in all; joint transmission takes up to "
            f"{limits.MAX_ANTENNAS:,}"
        )
    size = int(antennas.sum())
    check_factors([(axes.user_count, min(axes.term_count, size), size)])
    return antennas


def joint_values(values: dict[str, Any], antennas: Indices) -> dict[str, Any]:
    """A problem's small arrays for these BSs, as those of the one transmitter."""
    for key, reason in _NOT_WITH_JOINT.items():
        if values.get(key) is not None:
            raise InputError(f"{key} does not go with joint transmission: {reason}")
    joint, count = dict(values), len(antennas)
    caps_w = checks.checked_caps_w(joint.pop("max_power_w", None), count)
    joint["antenna_group"] = np.repeat(np.arange(count), antennas)[None]
    joint["max_group_power_w"] = np.full((1, count), np.inf if caps_w is None else caps_w)
    if (key := "max_antenna_power_w") in values:
        each_w = constraints.checked_arrays({key: values[key]}, antennas)[key]
        joint[key] = each_w[np.arange(antennas.max()) < antennas[:, None]][None]
    return joint
