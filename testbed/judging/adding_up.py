"""Adds the base stations' statements up to bounds, in time that is linear in their size."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array, identity
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import gmres

from cellbeam.arrays import Floats, Indices, Mask
from cellbeam.certificate.bounds import least_total_w
from cellbeam.certificate.surplus import NEGLIGIBLE
from cellbeam.problem import Problem
from cellbeam.result import LimitUse
from protocol.wire.statements import CellStatement, unpack_pairs
from testbed.judging.assessment import Places
from testbed.judging.readings import Claim

_GMRES_STEPS, _GMRES_RESTARTS = 100, 3

Cells = Mapping[int, CellStatement]  # by BS


class Ledger:
    """The BSs' statements added up over the `counted` users, each on air at one of them."""

    def __init__(
        self,
        outline: Problem,
        places: Places,
        counted: Mask,
        cells: Cells,
        claims: Mapping[int, Claim],
        limits: Sequence[LimitUse],
        choosing: Collection[int] | None,
    ) -> None:
        """The bounds cover every association with the BSs in `choosing`, if that is given."""
        # The caps' own prices are left to the surpluses.
        self._limits = [each for each in limits if each.kind != "cap"]
        self._outline, self._counted, self._cells = outline, counted, cells
        self._columns: dict[int, Indices] = {}  # by BS: each column's place, or -1
        self._is_linked: dict[int, Mask] = {}  # the BS has a matrix for that column
        self.duals = np.zeros(outline.user_count)  # each as its own BS has it
        self.stale: str | None = None  # a BS that works from other data than its users report
        reported = {
            (places[user], bs, digest)
            for user, claim in claims.items()
            if user in places
            for bs, digest in unpack_pairs(claim.statement.links or b"").tolist()
        }
        for bs, cell in cells.items():
            columns = unpack_pairs(cell.columns).tolist()
            at = np.array([places.get(user, -1) for user, _ in columns], dtype=np.intp)
            self._columns[bs] = at = np.where(counted[at], at, -1)
            self._is_linked[bs] = np.array([digest != 0 for _, digest in columns], dtype=bool)
            for place, (user, digest) in zip(at.tolist(), columns, strict=True):
                if place >= 0 and digest and (place, bs, digest) not in reported:
                    self.stale = f"bs{bs} does not yet hold the newest channel of user {user}"
            own, numbers = at[: cell.user_count], cell.numbers
            self.duals[own[own >= 0]] = numbers.duals[: len(own)][own >= 0]
            rows = at[numbers.columns]
            is_stale = (numbers.targets_db != outline.sinr_target_db[rows]) & (rows >= 0)
            if (own < 0).any() or is_stale.any():
                self.stale = f"bs{bs} does not yet hold the newest targets of its users"
        if choosing is not None:
            self._require_all_choices(places, claims, choosing)

    def _require_all_choices(
        self, places: Places, claims: Mapping[int, Claim], stations: Collection[int]
    ) -> None:
        stated = {
            bs: {*self._columns[bs][cell.numbers.columns].tolist()}
            for bs, cell in self._cells.items()
        }
        for user, claim in claims.items():
            if user not in places or not self._counted[places[user]]:
                continue
            if claim.statement.allowed is None:
                self.stale = f"user {user} has not said which base stations may serve it"
            for bs in claim.statement.allowed or ():
                if bs in stations and places[user] not in stated.get(bs, ()):
                    self.stale = f"bs{bs} has not stated what it could do for user {user}"

    @property
    def caps_w(self) -> Floats:
        return _caps_w(self._cells)

    def by_bs_w(self, power_w: Floats) -> Floats:
        by_bs = np.bincount(self._outline.serving_bs, power_w, self._outline.bs_count)
        return by_bs[list(self._cells)].astype(np.float64)

    def lower_bound_w(self, share: float = 1.0) -> float:
        """The least power for `share` times the targets; inf if that is proven out of reach."""
        cells = self._cells
        if self.stale or self._value(self.duals, cells) <= 0:
            return 0.0
        # Any duals give a bound. Under a high price, the largest in use give the better one.
        held_w, largest_w = (
            least_total_w(
                self._value(duals, cells), self._surpluses(share, duals, cells), self.caps_w
            )
            for duals in (self.duals, self._largest_duals())
        )
        return max(held_w, largest_w) if math.isfinite(largest_w) else held_w

    def most_share(self) -> float:
        """A bound on the share of the targets that any design within the caps could give to all."""
        parts = () if self.stale else self._unlinked_parts()
        return min((self._most_share(*part) for part in parts), default=math.inf)

    def gains(self) -> csr_array:
        """`[U, U]`: what the row's user gets for each watt on the column's beam, as reported."""
        rows, columns, values = [np.empty(0, np.intp)], [np.empty(0, np.intp)], [np.empty(0)]
        for bs, cell in self._cells.items():
            at = self._columns[bs]
            beams, users = np.nonzero((at[: cell.user_count, None] >= 0) & (at >= 0))
            rows.append(at[users])
            columns.append(at[beams])
            values.append(cell.numbers.gains[beams, users])
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return csr_array(entries, shape=(len(self.duals),) * 2)

    def _unlinked_parts(self) -> Iterator[tuple[Cells, Mask]]:
        """The BSs and users of each. A part finds a share of its own, and the least one counts."""
        count = len(self.duals)
        pairs = [
            (place, count + bs)
            for bs, at in self._columns.items()
            for place in at[self._is_linked[bs] & (at >= 0)].tolist()
        ]
        pairs += [(u, count + bs) for u, bs in enumerate(self._outline.serving_bs.tolist())]
        size = count + self._outline.bs_count
        graph = csr_array((np.ones(len(pairs)), np.transpose(pairs)), shape=(size, size))
        labels = connected_components(graph, directed=False)[1]
        parts: dict[int, dict[int, CellStatement]] = {}
        for bs, cell in self._cells.items():
            parts.setdefault(labels[count + bs], {})[bs] = cell
        return ((cells, labels[:count] == label) for label, cells in parts.items())

    def _most_share(self, cells: Cells, users: Mask) -> float:
        if (value := self._value(self.duals * users, cells)) <= 0:
            return math.inf
        share = max(cell.share for cell in cells.values() if cell.user_count)
        surpluses = self._surpluses(share, self.duals, cells)
        spent = float(surpluses[surpluses > 0] @ _caps_w(cells)[surpluses > 0])
        # Raising the targets by a factor lowers each surplus by at least that factor.
        return share * max(spent / value * (1 + 1e-12), 1.0)

    def _largest_duals(self) -> Floats:
        duals = self.duals.copy()
        for bs, cell in self._cells.items():
            used = self._is_linked[bs] & (self._columns[bs] >= 0)
            np.maximum.at(duals, self._columns[bs][used], cell.numbers.duals[used])
        return np.where(self.duals > 0, duals, 0.0)

    def _value(self, duals: Floats, cells: Cells) -> float:
        charges_w = math.fsum(
            each.price * each.bound_w
            for each in self._limits
            if each.bs is None or each.bs in cells
        )
        earned_w = math.fsum((duals * self._outline.noise_w).tolist())
        return earned_w * (1 - 1e-15) - charges_w * (1 + 1e-12)

    def _surpluses(self, share: float, duals: Floats, cells: Cells) -> Floats:
        """Each BS's largest, or 0, for duals that are at least what their own BSs hold.

        A BS may have used other values for its neighbours' duals. If the true ones are all at
        least `1 − ε` times those, a surplus `t` is at most `(1 − ε) t + ε ·` the user's own term.
        """
        largest = np.zeros(len(cells))
        for index, (bs, cell) in enumerate(cells.items()):
            numbers, at = cell.numbers, self._columns[bs]
            used = self._is_linked[bs] & (numbers.duals > 0)
            held = np.where(at >= 0, duals[at], 0.0)
            short = 1 - float((held[used] / numbers.duals[used]).clip(max=1).min(initial=1.0))
            stated, stated_share = numbers.surpluses, 1.0
            if cell.share <= share and (share < 1 or cell.share > 1):
                stated, stated_share = numbers.probed, cell.share
            elif share < 1:
                stated = numbers.probed + numbers.own_terms * (1 / share - 1 / cell.share)
                stated_share = share
            own_terms = numbers.own_terms / stated_share
            own = at[numbers.columns]
            then = numbers.duals[numbers.columns]
            rises = np.maximum(duals[own] - then, 0.0) / np.maximum(then, 1e-200)
            surpluses = (1 - short) * stated + (short + rises) * own_terms
            counts = (surpluses > NEGLIGIBLE * own_terms) & (own >= 0)
            largest[index] = surpluses[counts].max(initial=0.0)
        return largest


def _caps_w(cells: Cells) -> Floats:
    return np.array([cell.cap_w or math.inf for cell in cells.values()])


def needed_power_w(leaks: csr_array, power_w: Floats, shortfalls: Floats) -> Floats | None:
    """What these beams need to meet the targets exactly, or None if that is not found.

    `leaks` is each beam's share of each user's interference, and `shortfalls` are the targets
    over the SINRs. Near the limit, a tiny shortfall can take far more power to make good.
    """
    system = identity(len(power_w), format="csr") - leaks.multiply(shortfalls[:, None])
    rises, failed = gmres(
        system,
        shortfalls - 1,
        rtol=1e-8,
        atol=1e-15,
        restart=_GMRES_STEPS,
        maxiter=_GMRES_RESTARTS,
    )
    return None if failed or not (rises > -1).all() else np.asarray(power_w * (1 + rises))
