"""Correlation matrices as a handset would estimate them, from a finite number of noisy pilots."""

from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Complexes, adjoint, traces


def from_pilots(heard: Complexes, noise_variance: float) -> Complexes:
    """One link's matrix from `[N, pilots]`, whose columns are its channel plus noise."""
    antennas, pilots = heard.shape
    sample = heard @ adjoint(heard) / pilots
    if not sample.any():
        return np.asarray(sample)
    values, vectors = np.linalg.eigh(sample - noise_variance * np.eye(antennas))
    # A link that was heard at all keeps a trace of itself, or its user could not be served.
    values[-1] = max(values[-1], noise_variance / np.sqrt(pilots))
    return np.asarray(vectors * np.maximum(values, 0.0) @ adjoint(vectors))


def estimated(
    correlations: Sequence[Complexes], pilots: int, pilot_snr_db: float, rng: np.random.Generator
) -> list[Complexes]:
    """One user's matrices from each BS. The SNR is per antenna, on its strongest link."""
    strongest = max(float(traces(matrix)) / len(matrix) for matrix in correlations)
    level = strongest * 10 ** (-pilot_snr_db / 10)

    def estimate(matrix: Complexes) -> Complexes:
        noise = level * np.eye(len(matrix))
        # Each pilot is an independent fading channel plus noise, so Gaussian with their sum.
        values, vectors = np.linalg.eigh(matrix + noise)
        white = rng.standard_normal((len(matrix), 2 * pilots)).view(np.complex128)
        heard = vectors * np.sqrt(np.maximum(values, 0.0) / 2) @ white
        return from_pilots(heard, level)

    return [estimate(matrix) if matrix.any() else matrix for matrix in correlations]
