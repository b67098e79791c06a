"""What `simulate` and `Network` give back."""

from dataclasses import dataclass, field
from typing import Any

from cellbeam.problem import Problem
from cellbeam.result import Result, Status
from testbed.figures.history import Curves
from testbed.judging.outcome import Outcome


@dataclass(frozen=True, kw_only=True)
class NetworkResult(Result):
    """A `cellbeam.Result` whose powers, beams and duals are the nodes' own.

    Attributes:
        elapsed_s: the time until the verdict, from the last change, or from when all nodes were up.
        reason: why it is not `optimal`.
        problem: the network as it stood, with the targets of that moment. With `blind`, it has
            no channels.
        backhaul: a dict of the `messages` and `bytes` sent between base stations.
        certified_on: `true_channels`, or `reported_channels` for a blind monitor.
        remaining_status: with nodes gone, the verdict on the rest.
        history: arrays over the monitor's T samples, each of which holds until the next. They are
            `time_s [T]`, `total_power_w [T]`, `lower_bound_w [T]`, and `duals [K, T]` for the
            `users [K]`, who are at most 32, spread evenly.

    >>> import testbed
    >>> result = testbed.simulate("pair", delay_ms=20)
    >>> result.certified_on, result.history.duals.shape[0]
    ('true_channels', 4)
    >>> result.as_json()["status"]
    'optimal'
    """

    elapsed_s: float
    reason: str
    problem: Problem
    backhaul: dict[str, int]
    certified_on: str
    remaining_status: Status | None
    history: Curves = field(repr=False)
    _outcome: Outcome = field(repr=False)

    def as_json(self) -> dict[str, Any]:
        """What `--json` would print."""
        return self._outcome.as_json()


def result_of(outcome: Outcome, history: Curves) -> NetworkResult:
    return NetworkResult(
        **vars(outcome.result),
        elapsed_s=outcome.elapsed_s,
        reason=outcome.reason,
        problem=outcome.problem,
        backhaul=outcome.backhaul,
        certified_on=outcome.certified_on,
        remaining_status=outcome.remaining_status,
        history=history,
        _outcome=outcome,
    )


class NoVerdictError(TimeoutError):
    """A `TimeoutError` from `Network`. Its message says why, with the nodes' last log lines.

    Attributes:
        result: the network's last state, a `NetworkResult`.

    >>> import asyncio
    >>> import testbed
    >>> async def without_bs1():
    ...     async with testbed.Network("pair") as network:
    ...         await network.kill("bs1")
    ...         try:
    ...             await network.verdict(timeout_s=0.1)
    ...         except testbed.NoVerdictError as error:
    ...             return error.result.problem
    >>> asyncio.run(without_bs1())
    <Problem: 2 base stations, 4 users, 4 antennas>
    """

    result: NetworkResult
