"""Table I, dual computation thread: update this cell's λ from the neighbours' latest."""

from collections.abc import Mapping

import numpy as np

from bsnode.csi import ForeignUsers, OwnUsers
from bsnode.lookahead import predicted_duals
from cellbeam.arrays import Complexes, Floats, Mask, from_db
from cellbeam.maths.coupling import SMALLEST_GAIN
from cellbeam.maths.gains import beam_gains, weighted_sum
from cellbeam.scenarios.settings import Settings
from protocol.wire.messages import MAX_ROW_USERS, MAX_VALUE, DualUpdate


class DualThread:
    def __init__(self, settings: Settings, own: OwnUsers) -> None:
        antennas = own.cell.correlations.shape[-1]
        self._settings = settings
        self._own = own
        self._identity = np.eye(antennas, dtype=np.complex128)
        self._foreign: Mapping[str, ForeignUsers] = {}
        self._correlations = own.cell.correlations[:0]  # of everyone in `known_users`
        self._max_foreign_duals: Floats = np.empty(0)
        self._ceiling: Floats = np.empty(0)
        self.known_users: tuple[int, ...] = ()  # its own, then the others that it disturbs
        self.price = 1.0  # of a watt at this BS: above 1 while its cap binds
        self.duals: Floats = np.empty(0)
        self.beams: Complexes = np.empty((0, antennas), dtype=np.complex128)  # the warm start
        self.outside: Complexes = self._identity  # price · I + Σ λ R over other cells' users

    @property
    def pinned(self) -> Mask:
        """Who is held down by the ceiling, as someone is whenever the targets are infeasible."""
        return self.duals >= self._ceiling

    @property
    def can_look_ahead(self) -> bool:
        return (
            0
            < len(self._own.ids)
            < len(set(self.known_users))
            == len(self.known_users)
            <= (MAX_ROW_USERS)
        )

    def use_csi(self, own: OwnUsers, foreign: Mapping[str, ForeignUsers]) -> None:
        """Users who stay keep their duals and beams as a warm start."""
        if own.ids != self._own.ids:
            places = {user: place for place, user in enumerate(self._own.ids)}
            duals, beams = np.zeros(len(own.ids)), np.linalg.eigh(own.cell.correlations)[1][..., -1]
            for place, user in enumerate(own.ids):
                if user in places:
                    duals[place], beams[place] = self.duals[places[user]], self.beams[places[user]]
            self.duals, self.beams = duals, beams
        self._own, self._foreign = own, dict(foreign)
        blocks = foreign.values()
        self.known_users = (*own.ids, *(user for block in blocks for user in block.ids))
        self._correlations = np.concatenate(
            [own.cell.correlations, *(block.correlations for block in blocks)]
        )
        self._max_foreign_duals = np.concatenate([[], *(block.max_duals for block in blocks)])
        self._ceiling = np.minimum(own.lone_duals * from_db(self._settings.ceiling_db), MAX_VALUE)

    def update(self, heard: Mapping[str, DualUpdate], look_ahead: bool = False) -> None:
        """`heard` holds each neighbour's latest update, for the users given to `use_csi`."""
        if not self._own.ids:
            return
        updates = [heard[name] for name in self._foreign]
        foreign_duals = np.array([dual for update in updates for dual in update.duals])
        if look_ahead and any(update.rows for update in updates):
            foreign_duals = predicted_duals(
                self.known_users, self.rows(), self._ceiling, updates, foreign_duals
            )
        weights = np.minimum(foreign_duals, self._max_foreign_duals)
        disturbed = weighted_sum(weights, self._correlations[len(self._own.ids) :])
        self.outside = self.price * self._identity + disturbed
        cell = self._own.cell
        if self._settings.algorithm == "paper":
            self.duals = np.minimum(cell.paper_duals(self.outside, self.duals), self._ceiling)
        else:
            self.duals, self.beams = cell.solve(self.outside, self._ceiling, self.beams)

    def rows(self) -> Floats:
        """With the beams fixed, each own dual as weights on `known_users`, then a constant."""
        rows = np.full((len(self._own.ids), len(self.known_users) + 1), self.price)
        rows[:, :-1] = beam_gains(self._correlations, self.beams).T
        rows *= (self._own.cell.targets / np.maximum(rows.diagonal(), SMALLEST_GAIN))[:, None]
        np.fill_diagonal(rows, 0.0)
        return np.asarray(np.minimum(rows, MAX_VALUE))

    def strains(self) -> Floats:
        """What each dual would be with no ceiling, over its ceiling."""
        if not self.pinned.any():
            return self.duals / self._ceiling
        cell = self._own.cell
        beams = cell.best_beams(self.outside, self.duals, self.beams)
        return cell.dual_coupling(self.outside, beams).need(self.duals) / self._ceiling
