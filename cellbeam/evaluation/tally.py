"""Means and percentiles of a stream, with their standard errors, in memory that does not grow."""

import numpy as np

from cellbeam.arrays import Floats, Indices

BIN_DB = 0.05
_REACH_DB = 200.0  # levels beyond ± this count as infinite
_BINS = round(2 * _REACH_DB / BIN_DB)


class Means:
    """Of each column. Chunks are merged about their own means, so that nothing cancels."""

    def __init__(self, columns: int) -> None:
        self.count, self.mean, self._squares = 0, np.zeros(columns), np.zeros(columns)

    def add(self, rows: Floats) -> None:
        mean, total = rows.mean(axis=0), self.count + len(rows)
        shift = mean - self.mean
        self._squares += ((rows - mean) ** 2).sum(axis=0) + shift**2 * self.count * len(
            rows
        ) / total
        self.count, self.mean = total, self.mean + shift * len(rows) / total

    @property
    def error(self) -> Floats:
        """NaN after one row, which shows no spread."""
        return np.sqrt(self._squares / (self.count * (self.count - 1) or np.nan))


class Levels:
    """A histogram in dB of each column, with one more bin at each end."""

    def __init__(self, columns: int) -> None:
        self._counts = np.zeros((columns, _BINS + 2), np.intp)

    def add(self, rows_db: Floats) -> None:
        bins = ((rows_db + _REACH_DB) / BIN_DB + 1).clip(0, _BINS + 1).astype(np.intp)
        np.add.at(self._counts, (np.arange(len(self._counts)), bins), 1)

    def percentiles_db(self, percentiles: Floats) -> tuple[Floats, Floats]:
        """`[P, columns]`, and their errors: half the span between ranks one deviation away."""
        shares = percentiles / 100
        deviations = np.sqrt(shares * (1 - shares) / self._counts[0].sum())
        wanted = (shares + np.outer([-1, 0, 1], deviations)).clip(1e-15, 1.0)
        low, middle, high = np.stack([_quantiles_db(row, wanted) for row in self._counts], axis=2)
        with np.errstate(invalid="ignore"):
            return middle, np.where(high == low, 0.0, (high - low) / 2)


def _quantiles_db(counts: Indices, shares: Floats) -> Floats:
    running = counts.cumsum()
    ranks = shares * running[-1]
    bins = running.searchsorted(ranks)
    levels_db = (bins - (running[bins] - ranks) / counts[bins]) * BIN_DB - _REACH_DB
    return np.select([bins == 0, bins > _BINS], [-np.inf, np.inf], levels_db)
