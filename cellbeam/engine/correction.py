"""Puts what a user measures into a model whose matrices are wrong."""

_ROUNDING = 1e-7  # of interference in a deep null


def corrected(
    gain_factor: float, heard_w: float, expected_w: float, most_extra_w: float
) -> tuple[float, float]:
    """A factor on the target and extra noise, with which the model needs what the air does.

    `gain_factor` is the measured gain over the expected one, and the others are interference and
    noise. Negative noise would mean nothing, so too little interference goes on the target. So
    does what exceeds `most_extra_w`.
    """
    extra_w = min(max(heard_w - expected_w, 0.0), most_extra_w)
    factor = min(max(heard_w / (expected_w + extra_w) / gain_factor, 1e-12), 1e12)
    return (1.0, 0.0) if abs(factor - 1) + extra_w / heard_w < _ROUNDING else (factor, extra_w)
