"""The dual problem, seen as an uplink in which each user transmits its dual λ as power."""

from functools import cached_property

import numpy as np

from cellbeam.arrays import Complexes, Floats
from cellbeam.certificate.rounding import blur, cautious_gains
from cellbeam.certificate.surplus import penalties
from cellbeam.engine.point import FixedBeams
from cellbeam.maths import pencil
from cellbeam.maths.forms import Forms
from cellbeam.maths.frames import Frame
from cellbeam.maths.gains import own_forms
from cellbeam.maths.links import Group, ThinCell
from cellbeam.maths.sparse import Matrix
from cellbeam.problem import Problem
from cellbeam.solver.beam_finder import best_beams, rough_beams
from cellbeam.solver.loads import least_prices
from cellbeam.solver.ties import Tilt


class Uplink:
    """The two moves of every central method: beams from duals, and duals from beams.

    `prices` has one for each limit, as `loads` lists them.
    `extended` takes gains in extended precision and beams from a full `eigh`,
    which is many times slower.
    """

    def __init__(
        self,
        problem: Problem,
        prices: Floats | None = None,
        *,
        extended: bool = False,
        tilt: Tilt | None = None,
    ) -> None:
        self.extended, self.tilt = extended, tilt
        self.problem = problem
        self.prices = least_prices(problem) if prices is None else prices
        self.charges = self.prices[problem.bs_count :]
        self.targets = problem.sinr_target
        # Users come in thin cells or in groups. Extended precision trusts only factors held.
        links = problem.links
        is_thin = links.is_thin or (not extended and bool(links.thin))
        self.cells = links.thin_cells(problem.serving_bs) if is_thin else []
        self.groups = [] if is_thin else links.groups(problem.serving_bs)
        # Roughly each user's dual with no interference: the unit in which duals are compared.
        own_gains = problem.links.own_gains(problem.serving_bs)
        self.lone_duals: Floats = self.targets * self.prices[problem.serving_bs] / own_gains
        self._last_beams: Complexes | None = None
        self._is_charged = bool(self.charges.any())

    @cached_property
    def _levels(self) -> Floats:
        """`[M]`: the price of a watt on any beam."""
        problem, levels = self.problem, self.prices[: self.problem.bs_count].copy()
        for bs, forms in problem.constraints.forms.items() if self._is_charged else ():
            levels[bs] += blur(problem) * self.charges[forms.rows].sum()  # as `loaded` does
        return levels

    @cached_property
    def frames(self) -> list[Frame]:
        """One for each of `cells`."""
        frames = []
        for cell in self.cells:
            forms, charged = self._charged_forms(cell.bs), None
            if forms is not None:
                charged = forms.charged(self.charges[forms.rows])
            frames.append(Frame.of(cell.block, float(self._levels[cell.bs]), charged))
        return frames

    def _charged_forms(self, bs: int) -> Forms | None:
        forms = self.problem.constraints.forms.get(bs) if self._is_charged else None
        return forms if forms is not None and self.charges[forms.rows].any() else None

    @cached_property
    def _tariffs(self) -> dict[int, Complexes]:
        """`I + Σ ν Q` for each group's base stations, by its number of antennas."""
        problem, levels, tariffs = self.problem, self._levels, {}
        for group in self.groups:
            size = group.size
            tariff = (levels[group.stations, None, None] * np.eye(size)).astype(np.complex128)
            if self._is_charged:
                tariff += penalties(problem, self.charges, group)
            tariffs[size] = tariff
        return tariffs

    def covariances(self, duals: Floats, group: Group) -> Complexes:
        """`A_m` for each of the group's base stations."""
        tariffs = self._tariffs[group.size]
        return tariffs + self.problem.links.weighted_sums(duals, group.stations)

    def signals(self, group: Group, share: float) -> Complexes:
        """The users' own links, with any tilt, which depends on their share of the targets."""
        return self.tilt.signals(group.users, group.signals, share) if self.tilt else group.signals

    def mixing(self, cell: ThinCell, share: float) -> Complexes | None:
        """What the tilt of `signals` multiplies thin links by."""
        return self.tilt.mixing(cell.users, cell.factors, share) if self.tilt else None

    def best_beams(self, duals: Floats, *, rough: bool = False, share: float = 1.0) -> Complexes:
        beams = np.zeros((len(duals), self.problem.antenna_count), dtype=np.complex128)
        for cell, frame in zip(self.cells, self.frames, strict=True) if self.cells else ():
            found = frame.best_beams(duals[cell.block.users], cell.slots, self.mixing(cell, share))
            beams[cell.users, : found.shape[1]] = found
        for group in self.groups:
            covariances, used = self.covariances(duals, group), slice(group.size)
            signals = self.signals(group, share)
            if self.extended:
                found = pencil.top_eigenpairs(covariances, signals, group.owner)[1]
            else:
                near = None if self._last_beams is None else self._last_beams[group.users, used]
                find = rough_beams if rough else best_beams
                found = find(covariances, signals, group.owner, near)
            beams[group.users, used] = found
        # Turning a beam rounds it, so that comes before its gains are taken.
        self._last_beams = pencil.with_real_lead(beams)
        return self._last_beams

    def gains(self, beams: Complexes) -> Matrix:
        gains = cautious_gains(self.problem, beams, extended=self.extended)
        if self.tilt:
            self.tilt.weaken(gains, beams)
        return gains

    def fixed(self, beams: Complexes, gains: Matrix) -> FixedBeams:
        return FixedBeams(gains, self.targets, self.problem.noise_w, self._costs(beams))

    def _costs(self, beams: Complexes) -> Floats:
        costs = self.prices[self.problem.serving_bs]
        for group in self.groups if self._is_charged else ():
            own = beams[group.users, : group.size]
            forms = own_forms(self._tariffs[own.shape[1]], group.owner, own)
            costs[group.users] = np.maximum(forms, costs[group.users])
        for bs, users, *_ in self.cells if self._is_charged else ():
            if (limits := self._charged_forms(bs)) is not None:
                loads = limits.loads(beams[users, : self.problem.bs_antennas[bs]])
                costs[users] = self._levels[bs] + self.charges[limits.rows] @ loads
        return costs
