"""Plain WMMSE for rank-one links with a cap on each BS: the field's usual peer for sum rate."""

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices


def wmmse(
    channels: Complexes,
    serving_bs: Indices,
    caps_w: Floats,
    tol: float = 1e-6,
    max_steps: int = 5000,
) -> tuple[float, int]:
    """The sum rate in bit/s/Hz, and the steps until one gained less than `tol` of it.

    `channels` `[M, U, N]` are divided by the root of each user's noise. It starts from matched
    filters with equal powers. All BSs take each step together.
    """
    users = np.arange(len(serving_bs))
    is_own = serving_bs == np.arange(len(channels))[:, None]
    own = channels[serving_bs, users]
    shares_w = caps_w[serving_bs] / is_own.sum(axis=1)[serving_bs]
    beams = own * (np.sqrt(shares_w) / np.linalg.norm(own, axis=1))[:, None]
    rows, before, prices = channels.conj()[serving_bs], 0.0, np.zeros(len(channels))
    for step in range(max_steps + 1):
        heard = (rows @ beams[:, :, None])[:, :, 0]  # [beam, user]
        total, signal = 1 + (np.abs(heard) ** 2).sum(axis=0), heard.diagonal()
        receivers, weights = signal / total, total / (total - np.abs(signal) ** 2)
        rate = float(np.log2(weights).sum())
        if abs(rate - before) <= tol * rate or step == max_steps:
            break
        before, scaled = rate, channels * (weights * np.abs(receivers) ** 2)[:, None]
        values, vectors = np.linalg.eigh(scaled.swapaxes(1, 2) @ channels.conj())
        values = np.maximum(values, 1e-14 * values[:, -1:] + 1e-100)
        bases = vectors[serving_bs]
        turned = ((own * (weights * receivers)[:, None])[:, None] @ bases.conj())[:, 0]
        prices = _prices(values, is_own @ np.abs(turned) ** 2, caps_w, prices)
        beams = (bases @ (turned / (values + prices[:, None])[serving_bs])[:, :, None])[:, :, 0]
    return rate, step


def _prices(values: Floats, sizes: Floats, caps_w: Floats, prices: Floats) -> Floats:
    """Newton's method on the secular equation, which takes far fewer steps than bisection."""
    for _ in range(100):
        shifted = values + prices[:, None]
        terms = sizes / shifted**2
        power_w = terms.sum(axis=1) + 1e-100
        excess = np.sqrt(power_w / caps_w) - 1
        if (np.where(prices > 0, np.abs(excess), excess) < 1e-9).all():
            break
        prices = np.maximum(prices + excess * power_w / ((terms / shifted).sum(axis=1) + 1e-200), 0)
    return prices
