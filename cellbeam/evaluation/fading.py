"""The SINRs of fixed beams and powers over fading, a chunk `[D, U]` of draws at a time."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cellbeam import limits, values
from cellbeam.arrays import EPSILON, Complexes, Floats, Indices, adjoint
from cellbeam.errors import InputError
from cellbeam.maths.links import Links
from cellbeam.problem import Problem

_CHUNK = 2**18  # numbers at a time


def drawn_sinrs(problem: Problem, sent: Complexes, draws: int, seed: int) -> Iterator[Floats]:
    """Each draw gives each link a fresh `h ~ CN(0, R)`. `sent` is each beam times √power.

    With `R = F Fᴴ` and white `z`, a BS's beams W arrive with the amplitudes `zᴴ Fᴴ W`. A user
    hears only the total of another cell's, which is a sum of independent exponential terms whose
    means are the squared singular values of `Fᴴ W`.
    """
    own: list[tuple[Indices, Any]] = []
    hearers, means_w = [], []
    for bs, users, beams in _cells(problem, sent):
        reached = problem.links.blocks[bs].users
        paths = adjoint(_factors(problem.links, bs)) @ beams
        is_own = problem.serving_bs[reached] == bs
        own.append((users, np.linalg.qr(paths[is_own], mode="r")))
        strengths = np.linalg.svd(paths[~is_own], compute_uv=False) ** 2
        hearers.append(reached[~is_own][strengths.nonzero()[0]])
        means_w.append(strengths[strengths.nonzero()])
    hearer, mean_w = np.concatenate(hearers), np.concatenate(means_w)
    mean_w = mean_w[hearer.argsort(kind="stable")]
    disturbed, counts = np.unique(hearer, return_counts=True)
    step = max(_CHUNK // (len(mean_w) + sum(len(users) ** 2 for users, _ in own)), 1)
    rng = np.random.default_rng(seed)
    for done in range(0, draws, step):
        count = min(step, draws - done)
        signal_w, heard_w = np.empty((count, len(sent))), np.tile(problem.noise_w, (count, 1))
        for users, mixing in own:
            white = rng.standard_normal((len(users), count, 2 * mixing.shape[1])) * np.sqrt(0.5)
            received_w = np.abs(white.view(np.complex128) @ mixing).swapaxes(0, 1) ** 2
            signal_w[:, users] = _take_signals(received_w, np.arange(len(users)))
            heard_w[:, users] += received_w.sum(axis=2)
        terms_w = rng.standard_exponential((count, len(mean_w))) * mean_w
        heard_w[:, disturbed] += np.add.reduceat(terms_w, counts.cumsum() - counts, axis=1)
        yield signal_w / heard_w


def sampled_sinrs(problem: Problem, sent: Complexes, samples: Any) -> Iterator[Floats]:
    """`samples` is channels `[D, M, U, N]`, or yields them. Beam `w` arrives as `hᴴ w`."""
    cells = list(_cells(problem, sent))
    for channels in _chunks(problem, samples):
        shape = len(channels), len(sent)
        signal_w, heard_w = np.empty(shape), np.tile(problem.noise_w, (shape[0], 1))
        for bs, users, beams in cells:
            received_w = np.abs(channels[:, bs, :, : len(beams)] @ beams.conj()) ** 2
            signal_w[:, users] = _take_signals(received_w, users)
            heard_w += received_w.sum(axis=2)
        yield signal_w / heard_w


def _cells(problem: Problem, sent: Complexes) -> Iterator[tuple[int, Indices, Complexes]]:
    """Each BS that has users, those users, and their beams as columns."""
    for bs in np.unique(problem.serving_bs).tolist():
        users = np.flatnonzero(problem.serving_bs == bs)
        yield bs, users, sent[users, : problem.bs_antennas[bs]].T


def _take_signals(received_w: Floats, owners: Indices) -> Floats:
    """Remove from `[D, hearer, beam]` what each beam's owner gets of it, and return that."""
    beams = np.arange(len(owners))
    signal_w = received_w[:, owners, beams]
    received_w[:, owners, beams] = 0.0
    return signal_w


def _factors(links: Links, bs: int) -> Complexes:
    """`[C, N, r]` for the users that this BS reaches."""
    if links.thin:
        return links.thin[bs].factors
    gains, modes = np.linalg.eigh(links.at(bs, links.blocks[bs].users))
    # What rounding leaves in place of a zero would fill the nulls.
    gains[gains < 4 * EPSILON * gains[:, -1:]] = 0.0
    return np.asarray((modes * np.sqrt(gains)[:, None, :])[:, :, gains.any(axis=0)])


def _chunks(problem: Problem, samples: Any) -> Iterator[Complexes]:
    shape, done = (problem.bs_count, problem.user_count, problem.antenna_count), 0
    step = max(_CHUNK // int(np.prod(shape)), 1)
    is_whole = isinstance(samples, np.ndarray) or not isinstance(samples, Iterable)
    for given in [samples] if is_whole else samples:
        batch = values.numbers("samples", given)
        batch = batch[None] if batch.shape == shape else batch
        if batch.shape[1:] != shape:
            raise InputError(
                f"samples has shape {list(batch.shape)}; it must be [D, M, U, N] = "
                f"[D, {', '.join(map(str, shape))}]: draws, BSs, users, antennas"
            )
        for start in range(0, len(batch), step):
            chunk = batch[start : start + step].astype(np.complex128)
            for draw in np.flatnonzero(~(np.abs(chunk) <= limits.MAX_LEVEL).all(axis=(1, 2, 3))):
                raise InputError(
                    f"samples[{done + draw}] must hold finite numbers, "
                    f"of at most {limits.MAX_LEVEL:g}"
                )
            done += len(chunk)
            yield chunk
    if not done:
        raise InputError("samples holds no draws")
