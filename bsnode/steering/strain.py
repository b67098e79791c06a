"""Evidence for admission where there is no model. It is also what a 1.0 BS goes by.

A user's strain is the dual that it needs, over its ceiling. Above 1 it shows an overload.
"""

import math

from bsnode.backhaul import Neighbourhood
from bsnode.duals import DualThread
from bsnode.steering import tuning
from bsnode.steering.admission import Evidence, Rival, Situation
from cellbeam.arrays import Floats
from protocol.wire.fields import MAX_VALUE
from protocol.wire.sheet import users_of


class StrainGauge:
    def __init__(self, bs: int) -> None:
        self._bs = bs
        self.strain = 0.0  # as sent, so that neighbours compare the same numbers
        self._worst: tuple[int, ...] = ()

    def measure(self, users: tuple[int, ...], strains: Floats) -> None:
        """The strain follows only large changes, so that it is not sent for ever."""
        self._worst = (users[int(strains.argmax())],) if users else ()
        strain = min(float(strains.max(initial=0.0)), MAX_VALUE)
        if (strain > 1) != (self.strain > 1) or abs(strain - self.strain) > tuning.CALM * strain:
            self.strain = strain

    def evidence(
        self, dual: DualThread, around: Neighbourhood, *, is_calm: bool, is_on_trial: bool
    ) -> Evidence:
        strains = {bs: update.strain or 0.0 for bs, update in around.live.items()}
        highest, worst_bs = max((s, bs) for bs, s in (strains | {self._bs: self.strain}).items())
        is_overloaded = is_calm and highest > (tuning.PASS_STRAIN if is_on_trial else 1)
        fits = is_calm and not is_overloaded
        rivals = [
            Rival(bs, False, bool(update.sheet.has_candidate if update.sheet else update.trying))
            for bs, update in around.live.items()
        ]
        load = None
        if fits and not (is_on_trial or any(update.trying for update in around.live.values())):
            load = round(math.log(max(float(dual.weights.sum()), 1e-300), tuning.LOAD_STEP))
        situation = Situation(frozenset(users_of(dual.keys).tolist()), load, None)
        culprits = self._worst if worst_bs == self._bs else ()
        return Evidence(situation, fits, is_overloaded, culprits, rivals)
