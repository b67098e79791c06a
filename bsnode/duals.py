"""Table I, dual computation thread: update this cell's λ from the neighbours' latest."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bsnode.csi import ForeignUsers, OwnUsers
from cellbeam.arrays import Complexes, Floats, Indices, Mask, from_db
from cellbeam.engine.curvature import beam_curvature
from cellbeam.maths.coupling import SMALLEST_GAIN
from cellbeam.scenarios.settings import Settings
from protocol.peers import bs_index
from protocol.wire.fields import MAX_VALUE
from protocol.wire.gain_report import user_keys, users_of
from protocol.wire.messages import DualUpdate
from protocol.wire.packing import unpack_links
from protocol.wire.statements import pack_pairs


class DualThread:
    """Table I's dual computation, over C users: its own K, and then the others that it disturbs."""

    def __init__(self, bs: int, settings: Settings, own: OwnUsers) -> None:
        antennas = own.cell.correlations.shape[-1]
        self._bs, self._settings = bs, settings
        self._identity = np.eye(antennas, dtype=np.complex128)
        self._foreign: Mapping[str, ForeignUsers] = {}
        self.links = unpack_links([], antennas)  # C of them
        self._max_duals: Floats = np.empty(0)  # [C]
        self._ceiling: Floats = np.empty(0)  # [K]
        self._gains: tuple[Complexes, Floats] | None = None
        self.own, self.cell, self.noise_w = own, own.cell, own.noise_w  # the last two, corrected
        self.keys: Indices = user_keys(bs, ())  # [C]
        self.open_targets_db: Floats = np.empty(0)  # [C]: NaN unless it may offer for that user
        self.columns = b""  # each of them with the digest of its matrix
        self.prices = np.ones(1 + len(own.kept.keys))  # its cap's first. Above 1 if they bind.
        self.weights: Floats = np.empty(0)  # [C]: the duals for which the beams were made
        self.beams: Complexes = np.empty((0, antennas), dtype=np.complex128)
        self.outside: Complexes = self._identity  # price · I + Σ ν Q + Σ λ R of other cells' users
        self.pinned: Mask = np.empty(0, dtype=bool)  # held down by the plain update's ceiling

    @property
    def duals(self) -> Floats:
        return self.weights[: len(self.own.ids)]

    @property
    def users(self) -> Indices:
        return users_of(self.keys)

    @property
    def has_all_matrices(self) -> bool:
        return not any(block.is_waiting for block in self._foreign.values())

    @property
    def gains(self) -> Floats:
        """`[K, C]`: what a watt on each beam delivers to each user."""
        if self._gains is None or self._gains[0] is not self.beams:
            self._gains = self.beams, self.links.beam_gains(self.beams)
        return self._gains[1]

    def use_csi(self, own: OwnUsers, foreign: Mapping[str, ForeignUsers]) -> None:
        """Users who stay keep their duals and beams as a warm start."""
        if own.ids != self.own.ids:
            beams = own.cell.lone_beams.copy()
            kept = dict(zip(self.own.ids, self.beams, strict=True))
            for place, user in enumerate(own.ids):
                beams[place] = kept.get(user, beams[place])
            self.beams, self.pinned = beams, np.zeros(len(own.ids), dtype=bool)
        prices = dict(zip(self.own.kept.keys.tolist(), self.prices[1:].tolist(), strict=True))
        self.prices = np.array(
            [self.prices[0], *(prices.get(k, 1) for k in own.kept.keys.tolist())]
        )
        weights = dict(zip(self.keys.tolist(), self.weights.tolist(), strict=True))
        self.own, self._foreign, self._gains, blocks = own, dict(foreign), None, foreign.values()
        keys = (user_keys(bs_index(name), block.ids) for name, block in foreign.items())
        self.keys = np.concatenate([user_keys(self._bs, own.ids), *keys])
        self.weights = np.array([weights.get(key, 0.0) for key in self.keys.tolist()])
        others = (matrix for block in blocks for matrix in block.matrices)
        self.links = unpack_links([*own.matrices, *others], len(self._identity))
        digests = [links[self._bs] for links in own.links]
        digests += [each for block in blocks for each in block.digests]
        self.columns = pack_pairs(np.column_stack([self.users, digests]))
        targets_db = [None] * len(own.ids) + [each for block in blocks for each in block.targets_db]
        self.open_targets_db = np.array(targets_db, dtype=float)
        # Its own stay far below what a neighbour would refuse as absurd.
        own_most = 1e26 / own.cell.best_gains
        most = np.concatenate([own_most, *(block.max_duals for block in blocks)])
        self._max_duals = np.minimum(most, MAX_VALUE)
        self._ceiling = np.minimum(own.lone_duals * from_db(self._settings.ceiling_db), MAX_VALUE)

    def correct(self, factors: Floats, extra_w: Floats) -> None:
        """Call it after `use_csi`, with a factor on each target and an addition to each noise."""
        self.cell = replace(self.own.cell, targets=self.own.cell.targets * factors)
        self.noise_w = self.own.noise_w + extra_w

    def reported(self, heard: Mapping[str, DualUpdate]) -> Floats:
        """`[C]`: its own duals, and the others as their BSs last sent them."""
        return np.concatenate([self.duals, *(heard[name].duals for name in self._foreign)])

    def update(self, weights: Floats, prices: Floats) -> None:
        """The plain update: this cell's answer to the other cells' duals in `weights`."""
        self._take(weights, prices)
        if not self.own.ids:
            return
        cell = self.cell
        if self._settings.algorithm == "paper":
            self.duals[:] = np.minimum(cell.paper_duals(self.outside, self.duals), self._ceiling)
        else:
            self.duals[:], self.beams = cell.solve(self.outside, self._ceiling, self.beams)
        self.pinned = self.duals >= self._ceiling

    def follow(self, weights: Floats, prices: Floats) -> None:
        """Take all the duals as given, and turn the beams to suit them."""
        self._take(weights, prices)
        self.pinned = np.zeros(len(self.own.ids), dtype=bool)
        if self.own.ids:
            self.beams = self.cell.best_beams(self.outside, self.duals, self.beams)

    def needs(self) -> Floats:
        """`[K]`: the duals that these beams call for, with no ceiling."""
        return self.cell.targets * self.costs(self.beams)

    def costs(
        self, beams: Complexes, places: Indices | None = None, discount: float = 0.0
    ) -> Floats:
        """Those over the targets, for any beams to the users at these places, or else its own."""
        gains = self.gains if beams is self.beams else self.links.beam_gains(beams)
        served = np.arange(len(beams)), np.arange(len(beams)) if places is None else places
        weighted = gains * self.weights
        weighted[served] = 0.0
        paid = self.prices[0] - discount + (self.prices[1:] - 1) @ self.own.kept.forms.loads(beams)
        return np.asarray((paid + weighted.sum(axis=1)) / np.maximum(gains[served], SMALLEST_GAIN))

    def curvature(self, moves: Floats, keys: Indices, prices: Floats, power_w: Floats) -> Floats:
        """`[F, F]`, given how the duals `[C, F]` follow the prices of F limits."""
        cell, beams = self.own.cell, self.beams
        changes = self.links.weighted_sum(moves.T)  # of the covariance, with each price
        charged = self.own.kept.forms.times(beams, keys) + beams[:, :, None] * (keys == self._bs)
        pulls = (changes @ beams.T).T + charged * prices
        covariance = cell.covariance(self.outside, self.duals)[None]
        return beam_curvature(cell.correlations, covariance, beams, pulls, power_w, self.prices[0])

    def _take(self, weights: Floats, prices: Floats) -> None:
        count = len(self.own.ids)
        self.weights, self.prices = np.minimum(weights, self._max_duals), prices
        disturbed = self.links[count:].weighted_sum(self.weights[count:])
        self.outside = prices[0] * self._identity + disturbed
        if len(prices) > 1:
            self.outside += self.own.kept.forms.weighted(prices[1:] - 1)
