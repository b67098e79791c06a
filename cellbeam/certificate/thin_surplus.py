"""The surplus of users at a BS with thin links, from one factorisation for them all.

Each function gives the top eigenvalues for the links at `places`, and how far rounding may have
lowered them. A user's own link is added to the BS's sum, and to its own term.
"""

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Indices, traces
from cellbeam.maths import low_rank
from cellbeam.maths.blocks import ThinBlock


def by_powers(
    block: ThinBlock,
    duals: Floats,
    places: Indices,
    own_weights: Floats,
    penalty: Complexes | None,
) -> tuple[Floats, Floats]:
    """From the eigenvalues of the sum, so rounding is a share of its trace."""
    common, weights = block.weighted_sum(duals), own_weights + duals[places]
    if penalty is not None:
        common += penalty
    top = low_rank.top_of_differences(block.entries[places].swapaxes(1, 2), weights, common)
    return top, _blur(block) * (weights * block.traces()[places] + traces(common))


def by_amplitudes(
    block: ThinBlock, duals: Floats, places: Indices, own_weights: Floats
) -> tuple[Floats, Floats]:
    """From the singular values of the weighted factors, which keep the digits of deep nulls.

    Rounding moves the amplitudes `a` of a unit beam by some `δ`. For any `η > 0`, the powers
    `‖a + δ‖²` then lie within `η ‖a‖² + (1 + 1/η) ‖δ‖²` of `‖a‖²`.
    """
    size, weights = block.entries.shape[2], own_weights + duals[places]
    columns = (block.entries * np.sqrt(duals)[:, None, None]).reshape(-1, size)
    _, roots, turn = np.linalg.svd(columns, full_matrices=False)
    values = np.asarray(roots[::-1] ** 2, np.float64)
    rows = block.entries[places] @ turn[::-1].conj().T * np.sqrt(weights)[:, None, None]
    top, signals = low_rank.top_over_diagonal(rows, values)
    blur = _blur(block)
    errors = blur**2 * (weights * block.traces()[places] + values.sum())
    shares = np.sqrt(errors / (signals + values[0] + 1e-300)).clip(blur, 0.1)
    raised = rows * np.sqrt((1 + shares) / (1 - shares))[:, None, None]
    most = (1 - shares) * low_rank.top_over_diagonal(raised, values)[0] + errors * (1 + 1 / shares)
    return top, np.maximum(most - top, 0.0)


def _blur(block: ThinBlock) -> float:
    count, rank, size = block.entries.shape
    return float((4 + (count * rank) ** 0.5 / 2 + size**0.5) * EPSILON)
