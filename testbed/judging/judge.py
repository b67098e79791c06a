"""Judges what the nodes say they transmit against the true channels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cellbeam.arrays import Floats, Mask, from_db, to_db
from cellbeam.certificate.bounds import Certificate, certify, lower_bound_w
from cellbeam.certificate.margin import OPTIMAL_GAP_DB, MarginCertificate, at_margin, certify_margin
from cellbeam.certificate.usage import limit_uses
from cellbeam.constraints import KINDS
from cellbeam.errors import InputError
from cellbeam.problem import Problem, derived, opened
from cellbeam.result import LimitUse, Result, Status
from cellbeam.scenarios.antenna_errors import with_antenna_errors
from cellbeam.scenarios.handover import serving_bs_after_handover
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline, UserState
from cellbeam.solver.association import disproof
from cellbeam.solver.central import among_all, solve
from cellbeam.solver.roaming import has_limits
from protocol.peers import Peer, bs_name
from protocol.wire.messages import UserTelemetry
from testbed.judging.assessment import (
    Assessment,
    Emitted,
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
from testbed.judging.constraints import stated_prices, unkept
from testbed.judging.readings import NOISY, Readings, claims


class Judge:
    def __init__(self, timeline: Timeline, nodes: Mapping[str, Peer], settings: Settings) -> None:
        self._timeline, self._nodes, self._settings = timeline, nodes, settings
        self._hosts = {name: peer.users or () for name, peer in nodes.items() if peer.users}
        self._proven: tuple[object, Result] | None = None
        self._as_given: tuple[object, Result] | None = None
        self._disproven: tuple[object, Result | None] | None = None
        self._is_best = settings.association == "best"
        self._channels: tuple[list[UserState], Problem] | None = None

    def assess(self, snapshot: Snapshot, *, settled: bool, seek_proof: bool) -> Assessment:
        """`settled` allows `feasible`. `seek_proof` allows a central search for infeasibility."""
        truth, present, ended, key = self.truth(snapshot)
        numbers = range(truth.user_count)
        places = places_of(numbers)
        remaining = present & ~lost_users(truth, places, self._nodes, snapshot.gone)
        expected = remaining & ~rejected_users(truth, places, snapshot)
        emitted = emitted_to(truth, places, snapshot, expected)
        users = np.flatnonzero(expected)
        margin, (cap_prices, charges) = None, stated_prices(truth, snapshot)
        limits = limit_uses(truth, emitted.beams, emitted.power_w, cap_prices, charges)
        if self._settings.objective == "max-min" and users.size:
            certificate, margin = _certify_max_min(truth, emitted, expected, charges, settled)
        else:
            certificate = self._certify(truth, emitted, expected, limits)
        sinr = np.zeros(truth.user_count)
        sinr[users] = certificate.sinr
        status: Status = "not_converged"
        accuracy_db = None
        reason = unready(snapshot, emitted, expected, numbers) or unkept(snapshot, truth)
        if is_ready := not reason:
            status, reason = status_of(certificate, settled, is_max_min=margin is not None)
            readings, tol = Readings.of(claims(snapshot), places), self._settings.tol
            if readings.are_noisy(expected, tol):
                status, reason = readings.noisy_status(
                    snapshot, expected, limits, tol, settled=settled
                )
            differing = expected & readings.differ(emitted.power_w, sinr, tol)
            # The channels lack an emulated outsider, so there the users' word must do.
            if self._settings.interferer_db and reason == NOISY:
                aims = truth.sinr_target * from_db(margin.margin_db if margin else 0.0)
                accuracy_db = readings.accuracy_db(expected, emitted.power_w, aims)
            elif differing.any() and (status == "not_converged" or reason == NOISY):
                status = "not_converged"
                reason = _mismatch(truth, differing, readings.sinr(emitted.power_w), sinr)
            elif reason == NOISY:
                margins_db = to_db(sinr / truth.sinr_target)[expected]
                aim_db = margin.margin_db if margin else 0.0
                accuracy_db = float(np.abs(margins_db - aim_db).max())
        result = Result(
            status=status,
            lower_bound_w=certificate.lower_bound_w,
            power_w=emitted.power_w,
            beams=emitted.beams,
            duals=emitted.duals,
            sinr_db=to_db(sinr),
            serving_bs=truth.serving_bs,
            admitted=expected,
            target_margin_db=margin.margin_db if margin else None,
            margin_bound_db=margin.bound_db if margin else None,
            limits=limits,
            given_bs=self._timeline.problem.serving_bs if self._is_best else None,
        )
        seek_proof &= status == "not_converged" and snapshot.silent == snapshot.gone
        seek_proof &= not snapshot.twins and margin is None
        assessment = Assessment(
            result, reason, truth, present, scenario_has_ended=ended, sinr_accuracy_db=accuracy_db
        )
        is_overload = settled and is_ready and is_overloaded(snapshot)
        # On exact matrices an overload has a proof, except over all associations under limits.
        is_overload &= (self._is_best and bool(limits)) or any(
            station.corrected for station in snapshot.stations.values()
        )
        is_overload &= not any(claim.statement.averaging for claim in claims(snapshot).values())
        if snapshot.gone:
            if seek_proof and self._infeasibility_proof(truth, remaining, key, snapshot.gone):
                assessment = replace(assessment, result=replace(result, status="infeasible"))
            elif seek_proof and is_overload:
                assessment = _as_overloaded(assessment)
            return of_the_rest(assessment, snapshot.gone)
        if status != "not_converged":
            return self._with_saving(self._with_estimation_cost(assessment, key), key)
        # Under admission control only a network that can serve nobody at all is infeasible.
        in_doubt = not users.size or (
            not self._settings.admit and (math.isinf(certificate.upper_bound_w) or bool(limits))
        )
        if seek_proof and in_doubt and (proof := self._infeasibility_proof(truth, present, key)):
            return _as_infeasible(assessment, proof)
        if seek_proof and is_overload:
            return _as_overloaded(assessment)
        return assessment

    def _infeasibility_proof(
        self, truth: Problem, users: Mask, key: object, gone: tuple[str, ...] = ()
    ) -> Result | None:
        if not users.any() or self._awaits_handover(truth, users, gone):
            return None
        if self._is_best and has_limits(truth) and not self._settings.admit:
            # The search among associations would keep the monitor from its sockets.
            if self._disproven is None or self._disproven[0] != (key, users.tolist()):
                self._disproven = (key, users.tolist()), disproof(truth.with_users(users))
            return self._disproven[1] and among_all(truth, self._disproven[1], users)
        central = self._central(truth, users, key)
        return among_all(truth, central, users) if central.status == "infeasible" else None

    def _awaits_handover(self, truth: Problem, users: Mask, gone: tuple[str, ...]) -> bool:
        """A user who has moved may yet leave its BS, once it hears a stronger one."""
        before_m, now_m = self._timeline.problem.user_positions_m, truth.user_positions_m
        if before_m is None or now_m is None or self._is_best:
            return False
        on_air = np.array([bs_name(bs) not in gone for bs in range(truth.bs_count)])
        assert self._channels is not None
        # Users choose by their matrices, which lack the antennas' errors.
        links = self._timeline.problem_at(self._channels[0]).links
        return any(
            serving_bs_after_handover(links.gains_to(user) * on_air, bs, self._settings.handover_db)
            != bs
            for user, bs in enumerate(truth.serving_bs.tolist())
            if users[user] and (before_m[user] != now_m[user]).any()
        )

    def _with_estimation_cost(self, assessment: Assessment, key: object) -> Assessment:
        result = assessment.result
        is_comparable = result.admitted.any() and result.margin_bound_db is None
        if not self._settings.has_true_matrices and assessment.scenario_has_ended and is_comparable:
            least_w = self._central(assessment.truth, result.admitted, key).lower_bound_w
            if 0 < least_w < math.inf:
                extra_power_db = max(10 * math.log10(result.total_power_w / least_w), 0.0)
                return replace(assessment, extra_power_db=extra_power_db)
        return assessment

    def _with_saving(self, assessment: Assessment, key: object) -> Assessment:
        """What the same users would have had from the BSs that they were given."""
        result = assessment.result
        if result.given_bs is None or not (assessment.scenario_has_ended and result.admitted.any()):
            return assessment
        if self._as_given is None or self._as_given[0] != (key, result.admitted.tolist()):
            assert self._channels is not None
            given = self._channels[1].with_targets(assessment.truth.sinr_target_db)
            given, objective = given.with_users(result.admitted), self._settings.objective
            try:
                found = solve(given, objective=objective, conflict=False)
            except InputError:  # as given, max-min may have no cap to spend
                return assessment
            self._as_given = (key, result.admitted.tolist()), found
        found = self._as_given[1]
        is_met = found.status in ("optimal", "feasible")
        result = replace(
            result,
            given_power_w=found.total_power_w if is_met else math.inf,
            given_margin_db=found.target_margin_db if result.margin_bound_db is not None else None,
        )
        return replace(assessment, result=result)

    def truth(self, snapshot: Snapshot) -> tuple[Problem, Mask, bool, object]:
        """Each user is taken at its own node's scenario time, so no clocks need agree."""
        timeline = self._timeline
        times_s = [0.0] * timeline.problem.user_count
        ordered_db: dict[int, float] = {}
        serving_bs, ended = timeline.problem.serving_bs.copy(), True
        for name, users in self._hosts.items():
            if isinstance(report := snapshot.telemetry.get(name), UserTelemetry):
                for user in users:
                    times_s[user] = report.scenario_time_s
                for said in report.statements or ():
                    if said.ordered and said.user in users:
                        ordered_db[said.user] = said.sinr_target_db
                ended &= math.isinf(timeline.next_change_s(report.scenario_time_s))
                for user, bs in zip(report.users, report.serving_bs, strict=True):
                    if user in users and bs < timeline.problem.bs_count:
                        serving_bs[user] = bs
        states = [timeline.state(user, time_s) for user, time_s in enumerate(times_s)]
        truth = derived(self._channels_at(states), serving_bs=serving_bs)
        if any(0 in self._hosts.get(name, ()) for name in snapshot.gone):  # with what it hosted
            truth = derived(
                truth, **{k: None for kind in KINDS if not kind.is_own for k in kind.keys}
            )
        if self._is_best:
            truth = opened(_without_stations(truth, snapshot.gone))
        if ordered_db:
            targets_db = enumerate(truth.sinr_target_db.tolist())
            truth = truth.with_targets([ordered_db.get(user, db) for user, db in targets_db])
        present = np.array([state.present for state in states])
        association = None if self._is_best else serving_bs.tolist()  # proofs then cover them all
        return truth, present, ended, (states, association, ordered_db, snapshot.gone)

    def _channels_at(self, states: list[UserState]) -> Problem:
        if self._channels is None or self._channels[0] != states:
            problem = self._timeline.problem_at(states)
            self._channels = states, with_antenna_errors(problem, self._settings)
        return self._channels[1]

    def _certify(
        self, truth: Problem, emitted: Emitted, users: Mask, limits: Sequence[LimitUse]
    ) -> Certificate:
        if not users.any():
            return Certificate(0.0, 0.0, 0.0, np.empty(0), feasible=True, optimal=True)
        problem = truth if users.all() else truth.with_users(users)
        state = emitted.beams[users], emitted.power_w[users], emitted.duals[users]
        return certify(problem, *state, self._settings.tol, limits=limits)

    def _central(self, truth: Problem, users: Mask, key: object) -> Result:
        key = key, users.tolist()
        if self._proven is None or self._proven[0] != key:
            problem = truth.with_users(users)
            admit, association = self._settings.admit, self._settings.association
            self._proven = key, solve(problem, admit=admit, association=association)
        return self._proven[1]


def _without_stations(truth: Problem, gone: tuple[str, ...]) -> Problem:
    """A BS that is gone can take no user."""
    on_air = np.array([[bs_name(bs) not in gone] for bs in range(truth.bs_count)])
    if on_air.all():
        return truth
    allowed = np.ones(truth.user_count, bool) if truth.allowed_bs is None else truth.allowed_bs
    return derived(truth, allowed_bs=on_air & allowed)


def _certify_max_min(
    truth: Problem, emitted: Emitted, users: Mask, charges: Floats, settled: bool
) -> tuple[Certificate, MarginCertificate]:
    problem, duals = truth if users.all() else truth.with_users(users), emitted.duals[users]
    margin = certify_margin(problem, emitted.beams[users], emitted.power_w[users], duals, charges)
    total_w, is_heard = float(emitted.power_w.sum()), math.isfinite(margin.margin_db)
    least_w = (
        lower_bound_w(at_margin(problem, margin.margin_db), duals, charges=charges)
        if is_heard
        else 0.0
    )
    # A network that is still improving is given the round or two that it needs to be well inside.
    is_optimal = margin.gap_db <= (OPTIMAL_GAP_DB if settled else OPTIMAL_GAP_DB / 2)
    is_feasible = is_heard and margin.within_caps
    certificate = Certificate(
        total_w, min(least_w, total_w), total_w, margin.sinr, is_feasible, is_optimal
    )
    return certificate, margin


def _as_infeasible(assessment: Assessment, proof: Result) -> Assessment:
    nodes_prove_it = math.isinf(assessment.result.lower_bound_w)
    result = replace(
        assessment.result,
        status="infeasible",
        lower_bound_w=math.inf,
        duals=assessment.result.duals if nodes_prove_it else proof.duals,
        limits=assessment.result.limits if nodes_prove_it else _repriced(assessment.result, proof),
        admitted=assessment.present,
        target_margin_db=proof.target_margin_db,
        conflict_users=proof.conflict_users,
    )
    return replace(
        assessment,
        result=result,
        reason="no beams and powers can meet these targets",
        duals_by="nodes" if nodes_prove_it else "monitor",
    )


def _repriced(result: Result, proof: Result) -> tuple[LimitUse, ...]:
    """A proof is its duals together with its prices."""
    prices = {use.label: use.price for use in proof.limits}
    return tuple(replace(use, price=prices.get(use.label, 0.0)) for use in result.limits)


def _as_overloaded(assessment: Assessment) -> Assessment:
    reason = "by the channels as reported and measured, the targets cannot be met; that is no proof"
    return replace(
        assessment, result=replace(assessment.result, status="overloaded"), reason=reason
    )


def _mismatch(truth: Problem, users: Mask, measured: Floats, computed: Floats) -> str:
    measured_db, computed_db = to_db(np.maximum([measured, computed], 1e-100))
    user = int((np.abs(measured_db - computed_db) * users).argmax())
    return (
        "the monitor's channels differ from what the users report: "
        f"user {truth.user_label(user)} measures {measured_db[user]:.3f} dB, "
        f"where they give {computed_db[user]:.3f} dB"
    )
