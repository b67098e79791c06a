"""Judges a chaos run blind as well, and checks each proof of that against the truth."""

from collections.abc import Mapping
from dataclasses import replace

from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline
from protocol.peers import Peer
from testbed.chaos.invariants import Violation, check_infeasible, check_optimum
from testbed.judging.assessment import Snapshot, is_overloaded
from testbed.judging.blind import BlindJudge
from testbed.judging.judge import Judge


class BlindHonesty:
    def __init__(self, nodes: Mapping[str, Peer], settings: Settings, timeline: Timeline) -> None:
        self._blind, self._sighted = BlindJudge(nodes, settings), Judge(timeline, nodes, settings)
        self._settings = settings
        self._seen: Snapshot | None = None
        self._checked: object = None
        self.is_optimal, self.reason = False, ""
        self.checked_count = 0

    def check(self, snapshot: Snapshot) -> None:
        """Judges every state that might have a verdict, where a monitor would judge only some."""
        if snapshot == self._seen:
            return
        self._seen, self.is_optimal, stations = snapshot, False, snapshot.stations.values()
        is_promising = is_overloaded(snapshot) or all(s.unmet_demand <= 0.01 for s in stations)
        if snapshot.silent != snapshot.gone or not is_promising:
            return
        assessment = self._blind.assess(snapshot, settled=True, seek_proof=False)
        result, self.reason = assessment.result, assessment.reason
        self.is_optimal = (assessment.remaining_status or result.status) == "optimal"
        is_infeasible = (assessment.remaining_status or result.status) == "infeasible"
        if not (self.is_optimal or is_infeasible):
            return
        truth, present, _, key = self._sighted.truth(snapshot)
        design = None if is_infeasible else (result.power_w.tolist(), result.beams.tobytes())
        claim = key, result.admitted.tolist(), design
        if claim == self._checked:
            return
        self._checked, self.checked_count = claim, self.checked_count + 1
        try:
            if is_infeasible:
                check_infeasible(replace(assessment, truth=truth), admit=False)
            elif (result.admitted & ~present).any():
                raise Violation("the monitor says optimal of a user who has left")
            else:
                check_optimum(replace(assessment, truth=truth), self._settings.tol)
        except Violation as violation:
            raise Violation(f"judged blind, {violation}") from None
