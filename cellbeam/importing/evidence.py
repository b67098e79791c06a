"""What the numbers say about an axis: paths and subcarriers do not look alike.

Paths differ widely in power, are unrelated to their neighbours, and are padded with zeros.
Subcarriers and instants have about one power, and most often follow their neighbours closely.
"""

from typing import NamedTuple

import numpy as np

from cellbeam.arrays import to_db
from cellbeam.files.variables import Array
from cellbeam.importing.axes import LINK_ROLES, Axes

_MAX_ENTRIES = 2**20
_PADDED = 0.05  # the share of zeros
_UNEVEN_DB = 6.0  # the strongest over the median; fading alone seldom gives half of it
_EVEN_DB = 3.0  # the strongest over the weakest
_SMOOTH = 0.7  # the correlation of neighbours


class Evidence(NamedTuple):
    role: str  # "path" or "sample"
    reason: str

    @property
    def likeness(self) -> str:
        return "paths" if self.role == "path" else "subcarriers or instants"


def are_hermitian(channels: Array, axes: Axes) -> bool:
    """Whether the two `ant` axes hold Hermitian matrices, as samples never do by chance."""
    rows, columns = (axis for axis, role in enumerate(axes.roles) if role == "ant")
    matrices = channels.reshape(axes.shape)
    with np.errstate(all="ignore"):
        flaw = np.abs(matrices - matrices.swapaxes(rows, columns).conj()).max()
        return not flaw > 1e-4 * np.abs(matrices).max()


def evidence(channels: Array, axes: Axes, axis: int) -> Evidence | None:
    """Whether an axis of channel samples looks like paths. None if the numbers do not tell."""
    length = axes.shape[axis]
    if length < 4 or axes.holds_matrices:
        return None
    with np.errstate(all="ignore"):
        links = _some_links(channels.reshape(axes.shape), axes, axis)
        power = (np.abs(links) ** 2).sum(axis=2)
        total = power.sum(axis=1)
        is_live = np.isfinite(total) & (total > 0)
        if not is_live.any():
            return None
        links, power, total = links[is_live], power[is_live], total[is_live]
        neighbours = np.abs((links[:, 1:].conj() * links[:, :-1]).sum(axis=(1, 2))) / total
    is_smooth = neighbours.mean() * length / (length - 1) > _SMOOTH
    profile = (power / total[:, None]).mean(axis=0)
    profile = profile[profile > 0]
    if (uneven_db := float(to_db(profile.max() / np.median(profile)))) > _UNEVEN_DB:
        return Evidence("path", f"the strongest is {uneven_db:.0f} dB above the median")
    if is_smooth:
        return Evidence("sample", "each follows its neighbour closely")
    if (zeros := float(np.mean(power == 0))) > _PADDED:
        return Evidence("path", f"{zeros:.0%} of them are zeros that pad the others")
    if (spread_db := float(to_db(profile.max() / profile.min()))) < _EVEN_DB:
        return Evidence("sample", f"all are within {spread_db:.1f} dB in power")
    return None


def _some_links(channels: Array, axes: Axes, axis: int) -> Array:
    """`[link, axis, the rest]`, thinned evenly if that is large."""
    kept = {axis, *(n for n, role in enumerate(axes.roles) if role in ("ant", "reim"))}
    steps = [1] * channels.ndim
    thinned = channels
    while thinned.size > _MAX_ENTRIES:
        others = [n for n in range(channels.ndim) if n not in kept and thinned.shape[n] > 1]
        if not others:
            break
        steps[max(others, key=thinned.shape.__getitem__)] *= 2
        thinned = channels[tuple(slice(None, None, step) for step in steps)]
    if "reim" in axes.roles:
        real, imaginary = np.split(thinned, 2, axis=axes.roles.index("reim"))
        thinned = real + 1j * imaginary
    leading = [n for n, role in enumerate(axes.roles) if role in (*LINK_ROLES, "draw")]
    thinned = np.moveaxis(thinned, [*leading, axis], range(len(leading) + 1))
    link_count = int(np.prod(thinned.shape[: len(leading)]))
    return thinned.astype(np.complex128).reshape(link_count, axes.shape[axis], -1)
