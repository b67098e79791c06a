"""A BS's part of the certificate, for a monitor that holds no channels."""

from collections.abc import Iterator, Mapping

import numpy as np

from bsnode.beams import Served
from bsnode.power import OnAir, heard_by_demand_w
from cellbeam.arrays import Complexes, Floats, from_db
from cellbeam.certificate.margin import OPTIMAL_GAP_DB
from cellbeam.certificate.surplus import Surplus
from cellbeam.scenarios.settings import Settings
from protocol.wire.fields import MAX_VALUE
from protocol.wire.messages import PowerDemand
from protocol.wire.statements import MAX_GAINS, CellStatement, UserStatement, pack_pairs

# A share this far above the one aimed at is out of reach, and still close enough for `optimal`.
_PROBE = float(from_db(0.4 * OPTIMAL_GAP_DB))


class Stater:
    """Makes a BS's part of the blind certificate, once for each set of beams."""

    def __init__(self, settings: Settings, cap_w: float | None) -> None:
        self._settings, self._cap_w = settings, cap_w
        self._stated: tuple[Served, float, bytes, bytes] | None = None

    def statement(
        self, served: Served, on_air: OnAir, guest_demands: Mapping[str, PowerDemand | None]
    ) -> CellStatement | None:
        """The BS's part of the certificate, or None while other beams are still on air."""
        own = served.users
        is_on_air = on_air.users == own.ids and (not own.ids or on_air.beams is served.beams)
        if not is_on_air or len(own.ids) * len(served.weights) > MAX_GAINS:
            return None
        if self._stated is None or self._stated[0] is not served:
            duals, share = served.weights, served.aim.share
            if (proof := served.aim.proof) is not None and len(proof[0]) == len(duals):
                duals, share = proof
            if share != 1 or self._settings.objective == "max-min":
                share = min(max(share * _PROBE, 1e-30), 1e30)
            penalty = own.kept.forms.weighted(self.prices(served) - 1)
            self._stated = (
                served,
                share,
                *_values(served, duals, penalty, share, self._settings.tol),
            )
        return CellStatement(
            revision=on_air.revision,
            user_count=len(own.ids),
            columns=served.columns,
            values=self._stated[2],
            cap_w=self._cap_w,
            share=self._stated[1],
            others=self._stated[3] or None,
            guests=tuple(self._guests(served, on_air, guest_demands)) or None,
        )

    def prices(self, served: Served) -> Floats:
        """Of its other limits. A share that is probed leaves room to state them that much lower."""
        is_probed = served.aim.share != 1 or self._settings.objective == "max-min"
        return 1 + (served.prices[1:] - 1) / (_PROBE if is_probed else 1)

    def _guests(
        self, served: Served, on_air: OnAir, demands: Mapping[str, PowerDemand | None]
    ) -> Iterator[UserStatement]:
        """The monitor may not know their nodes. A node repeats its demand whenever it changes."""
        own = served.users
        for place, (user, host) in enumerate(zip(own.ids, own.hosts, strict=True)):
            if host not in demands:
                continue
            revision, gain, heard_w = None, 0.0, 0.0
            if (demand := demands[host]) is not None and user in demand.users:
                at, target = demand.users.index(user), float(own.cell.targets[place])
                revision, gain = on_air.revision, demand.gains[at]
                heard_w = heard_by_demand_w(
                    self._settings, target, demand, at, on_air.power_w[place]
                )
            yield UserStatement(
                user=user,
                sinr_target_db=own.targets_db[place],
                noise_w=float(own.noise_w[place]),
                allowed=own.entries[user].allowed,
                links=pack_pairs(sorted(own.links[place].items())),
                revision=revision,
                gain=gain,
                interference_w=min(max(heard_w, 0.0), MAX_VALUE),
            )


def _values(
    served: Served, duals: Floats, penalty: Complexes, share: float, tol: float
) -> tuple[bytes, bytes]:
    """A statement's `values` and `others`."""
    own, count = served.users, len(served.users.ids)
    others = np.flatnonzero(~np.isnan(served.open_targets_db))
    if not (places := np.r_[:count, others]).size:
        return duals.astype("<f8").tobytes(), b""
    targets_db = np.r_[own.targets_db, served.open_targets_db[others]]
    targets = from_db(targets_db)

    def surpluses(targets: Floats) -> Floats:
        charged = penalty if penalty.any() else None
        surplus = Surplus.of_cell(served.links.rows, duals, targets, tol, charged, places)
        return np.where(surplus.absent, np.minimum(surplus.at_most, 0.0), surplus.at_most)

    most_gains = np.r_[own.cell.best_gains, served.links[others].traces]
    own_terms, at_targets = duals[places] * most_gains / targets * (1 + 1e-12), surpluses(targets)
    probed = at_targets if share == 1 else surpluses(share * targets)
    table = np.array([places, targets_db, own_terms, at_targets, probed])
    gains = served.links.beam_gains(served.beams)
    values = np.concatenate([table[1:, :count].ravel(), duals, gains.ravel()])
    return _packed(values), _packed(table[:, count:].T)


def _packed(values: Floats) -> bytes:
    return values.clip(-MAX_VALUE, MAX_VALUE).astype("<f8").tobytes()
