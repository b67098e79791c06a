"""Judges a network by what its nodes state, with no channels at all."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from cellbeam import limits
from cellbeam.arrays import Floats, Indices, Mask, to_db
from cellbeam.certificate.bounds import CAP_SLACK, Certificate
from cellbeam.certificate.margin import OPTIMAL_GAP_DB
from cellbeam.engine.point import blame
from cellbeam.problem import Problem, outline
from cellbeam.result import Result, Status
from cellbeam.scenarios.settings import Settings
from protocol.peers import Peer, bs_index
from protocol.wire.messages import UserTelemetry
from testbed.judging.adding_up import Ledger, needed_power_w
from testbed.judging.assessment import (
    Assessment,
    Places,
    Snapshot,
    emitted_to,
    is_overloaded,
    lost_users,
    of_the_rest,
    places_of,
    rejected_users,
    status_of,
    unready,
)
from testbed.judging.constraints import are_kept, stated_limits, unkept
from testbed.judging.readings import NOISY, Claim, Readings, claims

_NAMED_CULPRITS = 3


class BlindJudge:
    """`user_names` are of users 0, 1, …"""

    def __init__(
        self, nodes: Mapping[str, Peer], settings: Settings, user_names: Sequence[str] | None = None
    ) -> None:
        self._nodes, self._settings, self._names = nodes, settings, user_names or ()
        indices = [bs_index(name) for name, peer in nodes.items() if peer.role == "bs"]
        self._bs_count = max(indices, default=0) + 1
        # Guests are added at the end and stay, so that a place always means the same user.
        self._numbers = sorted({user for peer in nodes.values() for user in peer.users or ()})
        self._last_asked: dict[int, tuple[int, float, float]] = {}  # BS, target and noise
        self._proof: tuple[object, Floats] | None = None

    def assess(self, snapshot: Snapshot, *, settled: bool, seek_proof: bool) -> Assessment:
        """`settled` allows `feasible`. A proof of overload waits for that or `seek_proof`, so
        that the margin and the blame are worth reading.
        """
        found = {user: c for user, c in claims(snapshot).items() if c.serving_bs < self._bs_count}
        network, numbers = self._outline(snapshot, found)
        places = places_of(numbers)
        present = np.array([user in found for user in numbers])
        remaining = present & ~lost_users(network, places, self._nodes, snapshot.gone)
        counted = remaining & ~rejected_users(network, places, snapshot)
        emitted, readings = (
            emitted_to(network, places, snapshot, counted),
            Readings.of(found, places),
        )
        result = Result(
            status="not_converged",
            lower_bound_w=0.0,
            power_w=emitted.power_w,
            beams=emitted.beams,
            duals=emitted.duals,
            sinr_db=to_db(readings.sinr(emitted.power_w)),
            serving_bs=network.serving_bs,
            admitted=counted,
            limits=tuple(stated_limits(snapshot)),
            given_bs=self._given_bs(network, numbers, found),
        )
        reports = [t for t in snapshot.telemetry.values() if isinstance(t, UserTelemetry)]
        assessment = Assessment(
            result,
            _mute(snapshot) or unready(snapshot, emitted, counted, numbers) or unkept(snapshot),
            network,
            present,
            scenario_has_ended=not any(report.has_events_left for report in reports),
            certified_on="reported_channels",
            numbers=numbers,
        )
        if not assessment.reason and not counted.any():
            assessment = replace(assessment, result=replace(result, status="optimal"))
        elif not assessment.reason:
            assessment = self._judged(assessment, snapshot, found, readings, settled, seek_proof)
        return of_the_rest(assessment, snapshot.gone) if snapshot.gone else assessment

    def _given_bs(
        self, network: Problem, numbers: Sequence[int], found: Mapping[int, Claim]
    ) -> Indices | None:
        if self._settings.association != "best":
            return None
        said = (found[user].statement.given_bs if user in found else None for user in numbers)
        pairs = zip(said, network.serving_bs.tolist(), strict=True)
        return np.array([now if bs is None or bs >= self._bs_count else bs for bs, now in pairs])

    def _outline(self, snapshot: Snapshot, found: Mapping[int, Claim]) -> tuple[Problem, list[int]]:
        guests = sorted(found.keys() - {*self._numbers})
        self._numbers = [*self._numbers, *guests][: limits.MAX_USERS]
        numbers = self._numbers or [0]
        for user in found.keys() & numbers:
            said = found[user].statement
            self._last_asked[user] = found[user].serving_bs, said.sinr_target_db, said.noise_w
        asked = zip(*(self._last_asked.get(user, (0, 0.0, 1.0)) for user in numbers), strict=True)
        serving_bs, targets_db, noise_w = asked
        names = None
        if self._names or numbers != [*range(len(numbers))]:
            names = [self._names[u] if u < len(self._names) else str(u) for u in numbers]
        antennas = np.ones(self._bs_count, dtype=np.intp)
        for name, station in snapshot.stations.items():
            antennas[bs_index(name)] = station.antennas
        return outline(antennas, serving_bs, targets_db, noise_w, names), numbers

    def _judged(
        self,
        assessment: Assessment,
        snapshot: Snapshot,
        found: Mapping[int, Claim],
        readings: Readings,
        settled: bool,
        seek_proof: bool,
    ) -> Assessment:
        result, network, tol = assessment.result, assessment.truth, self._settings.tol
        counted, power_w = result.admitted, result.power_w
        cells = {bs_index(n): t.statement for n, t in snapshot.stations.items() if t.statement}
        is_best = self._settings.association == "best"
        choosing = {*map(bs_index, snapshot.stations)} if is_best else None
        ledger = Ledger(network, assessment.places, counted, cells, found, result.limits, choosing)
        shares = readings.sinr(power_w)[counted] / network.sinr_target[counted]
        is_max_min = self._settings.objective == "max-min"
        aim = max(float(shares.min()), 1e-30) if is_max_min else 1.0
        result = replace(result, duals=ledger.duals, lower_bound_w=ledger.lower_bound_w(aim))
        is_exact = self._settings.has_true_matrices and not _are_estimates(
            found, ledger, readings, tol
        )
        # A link that was not reported might serve the user.
        is_exact &= not is_best or self._settings.report_threshold_db is None
        if not is_exact and math.isinf(result.lower_bound_w):  # which holds for them alone
            result = replace(result, lower_bound_w=0.0)
        if is_exact and not (is_max_min or self._settings.admit):
            asked = _asked(found, assessment), [use.bound_w for use in result.limits], choosing
            if math.isinf(result.lower_bound_w):
                self._proof = asked, ledger.duals
            if (settled or seek_proof) and self._proof is not None and self._proof[0] == asked:
                return _infeasible(assessment, self._proof[1], ledger, readings, shares)
        if is_max_min:
            least_w = min(result.lower_bound_w, result.total_power_w)
            margin_db, bound_db = float(to_db(shares.min())), float(to_db(ledger.most_share()))
            result = replace(
                result, lower_bound_w=least_w, target_margin_db=margin_db, margin_bound_db=bound_db
            )
        status: Status = "not_converged"
        if (unmeasured := np.flatnonzero(counted & ~readings.is_current)).size:
            user = network.user_label(int(unmeasured[0]))
            reason = f"user {user} has no fresh measurement of what is on air"
        elif readings.are_noisy(counted, tol):
            status, reason = readings.noisy_status(
                snapshot, counted, result.limits, tol, settled=settled
            )
        else:
            certificate = _certificate(
                result, network, assessment.places, snapshot, ledger, readings, tol, settled
            )
            is_doubted = certificate.optimal and not (
                is_exact or self._is_borne_out(result, network, ledger, readings)
            )
            certificate = replace(certificate, optimal=False) if is_doubted else certificate
            status, reason = status_of(certificate, settled, is_max_min=is_max_min)
            if is_doubted:
                reason = "the bound holds only for matrices that differ from the true channels"
            if ledger.stale and not certificate.optimal:
                reason = ledger.stale
        if status == "not_converged" and settled and is_overloaded(snapshot):
            is_measured = readings.is_current & ~readings.is_averaging
            if is_measured[counted].all():
                status, reason = "overloaded", _overload(result, network, readings)
        accuracy_db = None
        if reason == NOISY:
            accuracy_db = readings.accuracy_db(counted, power_w, aim * network.sinr_target)
        result = replace(result, status=status)
        return replace(assessment, result=result, reason=reason, sinr_accuracy_db=accuracy_db)

    def _is_borne_out(
        self, result: Result, network: Problem, ledger: Ledger, readings: Readings
    ) -> bool:
        """Whether nothing shows that the reported matrices are not the true ones."""
        signal_w, leaks_w = _received_w(ledger.gains(), result.power_w)
        reported = signal_w / (leaks_w.sum(axis=1) + network.noise_w)
        differ = readings.differ(result.power_w, reported, self._settings.tol)
        return self._settings.has_true_matrices and not differ[result.admitted].any()


def _mute(snapshot: Snapshot) -> str:
    """Who states nothing, unless someone is silent altogether."""
    if snapshot.twins or snapshot.silent != snapshot.gone:
        return ""
    for name, report in snapshot.telemetry.items():
        if (report.statements if isinstance(report, UserTelemetry) else report.statement) is None:
            return f"{name} has not stated its part; a node of protocol 1.0 never does"
    return ""


def _certificate(
    result: Result,
    network: Problem,
    places: Places,
    snapshot: Snapshot,
    ledger: Ledger,
    readings: Readings,
    tol: float,
    settled: bool,
) -> Certificate:
    """What users measure shows that the targets are met, and the duals that no less would do."""
    users = np.flatnonzero(result.admitted)
    power_w, total_w, lower_w = result.power_w[users], result.total_power_w, result.lower_bound_w
    sinr, targets = readings.sinr(result.power_w)[users], network.sinr_target[users]
    failed = Certificate(total_w, lower_w, total_w, sinr, feasible=False, optimal=False)
    is_max_min = result.margin_bound_db is not None
    if not sinr.all() or not (is_max_min or (np.abs(sinr / targets - 1) <= tol).all()):
        return failed
    if (ledger.by_bs_w(result.power_w) > ledger.caps_w * (1 + 1e-14)).any() or not are_kept(
        result.limits
    ):
        return failed
    signal_w, received_w = _received_w(ledger.gains()[users][:, users], power_w)
    # The bound is for the reported channels, so the beams must do as well on those.
    reported = signal_w / (received_w.sum(axis=1) + network.noise_w[users])
    if result.margin_bound_db is not None:
        gap_db = result.margin_bound_db - to_db((np.minimum(sinr, reported) / targets).min())
        is_optimal = bool(gap_db <= OPTIMAL_GAP_DB * (1 if settled else 0.75))
        return replace(failed, feasible=True, optimal=is_optimal)
    heard_w = np.maximum(readings.interference_w[users], signal_w / reported.clip(1e-200))
    needs_w = needed_power_w(received_w.multiply(1 / heard_w[:, None]), power_w, targets / sinr)
    if needs_w is None or (np.abs(power_w - needs_w) > tol * needs_w).any():
        return failed
    needed_w, upper_w = np.zeros(network.user_count), float(needs_w.sum())
    needed_w[users] = needs_w
    by_bs_w = {
        bs_index(name): np.array(
            [needed_w[places[u]] if u in places else 0.0 for u in station.users]
        )
        for name, station in snapshot.stations.items()
    }
    is_optimal = bool(
        (reported >= targets * (1 - tol)).all()
        and (ledger.by_bs_w(needed_w) <= ledger.caps_w * (1 + CAP_SLACK)).all()
        and are_kept(stated_limits(snapshot, by_bs_w), CAP_SLACK)
        and np.ptp([total_w, upper_w, lower_w]) <= tol * lower_w < math.inf
    )
    return Certificate(total_w, lower_w, upper_w, sinr, feasible=True, optimal=is_optimal)


def _received_w(gains: csr_array, power_w: Floats) -> tuple[Floats, csr_array]:
    """Each user's signal, and what it hears of each other beam."""
    received_w = gains.multiply(power_w).tocsr()
    signal_w = received_w.diagonal()
    received_w.setdiag(0.0)
    return signal_w, received_w


def _asked(found: Mapping[int, Claim], assessment: Assessment) -> object:
    """A proof of overload stands for as long as this does."""
    places, counted = assessment.places, assessment.result.admitted
    return {
        user: (said.allowed or c.serving_bs, said.sinr_target_db, said.noise_w, said.links)
        for user, c in found.items()
        for said in [c.statement]
        if user in places and counted[places[user]]
    }


def _are_estimates(
    found: Mapping[int, Claim], ledger: Ledger, readings: Readings, tol: float
) -> bool:
    """By the users' word, or, for nodes too old to say, by the gains that they measure."""
    if any(claim.statement.estimated for claim in found.values()):
        return True
    reported = ledger.gains().diagonal() / readings.interference_w
    return not ledger.stale and bool(readings.differ(np.ones(len(reported)), reported, tol).any())


def _by_blame(duals: Floats, readings: Readings, users: Mask) -> list[int]:
    order = np.argsort(-blame(duals, readings.interference_w))
    return [user for user in order.tolist() if users[user] and duals[user] > 0]


def _overload(result: Result, network: Problem, readings: Readings) -> str:
    culprits = _by_blame(result.duals, readings, result.admitted)[:_NAMED_CULPRITS]
    names = ", ".join(map(network.user_label, culprits))
    bound = (
        f"no design with under {result.lower_bound_w:.3g} W meets"
        if result.lower_bound_w
        else "no design found meets"
    )
    return f"{bound} the targets on the reported channels, and users {names} are most to blame"


def _infeasible(
    assessment: Assessment, proof: Floats, ledger: Ledger, readings: Readings, shares: Floats
) -> Assessment:
    duals = np.pad(proof, (0, len(ledger.duals) - len(proof)))  # guests may have come and gone
    reached_db, bound_db = float(to_db(shares.min())), float(to_db(min(ledger.most_share(), 1.0)))
    result = replace(
        assessment.result,
        status="infeasible",
        lower_bound_w=math.inf,
        duals=duals,
        conflict_users=tuple(_by_blame(duals, readings, assessment.result.admitted)),
        target_margin_db=reached_db if abs(bound_db - reached_db) <= OPTIMAL_GAP_DB else None,
        margin_bound_db=bound_db,
    )
    return replace(assessment, result=result, reason="no beams and powers can meet these targets")
