"""`testbed.simulate`."""

from numbers import Integral

from cellbeam.errors import InputError
from testbed.figures.history import History
from testbed.lab.given import Source, require_duration, scenario_of
from testbed.lab.results import NetworkResult, result_of
from testbed.runners.simulator import AIR_S, DEFAULT_TIMEOUT_S, Simulation


def simulate(
    source: Source,
    *,
    seed: int = 0,
    timeout_s: float | None = None,
    air_ms: float = 1000 * AIR_S,
    **settings: object,
) -> NetworkResult:
    """Run the real nodes in virtual time, as `cellbeam simulate` does. It needs no event loop.

    Args:
        source: a `cellbeam.Problem`, a problem or scenario file, or a built-in scenario's name.
        seed: fixes every loss and delay.
        timeout_s: virtual seconds, after which the status is `not_converged`. By default, 60
            after the last event.
        air_ms: the one-way delay of the air.
        settings: any of docs/settings.md, such as `delay_ms`, `loss`, `admit` or `objective`.

    Returns a `NetworkResult`. Raises `cellbeam.InputError`.

    >>> import testbed
    >>> result = testbed.simulate("pair", delay_ms=20, loss=0.1)
    >>> result.status, result.power_w.shape
    ('optimal', (4,))
    """
    scenario = scenario_of(source, settings)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed: must be a whole number, 0 or more, not {seed!r}")
    timeout_s = scenario.timeline.end_s + DEFAULT_TIMEOUT_S if timeout_s is None else timeout_s
    require_duration("timeout_s", timeout_s)
    require_duration("air_ms", air_ms)
    simulation, history = Simulation(scenario, int(seed), air_ms / 1000), History()
    history.follow_simulation(simulation)
    outcome = simulation.run(timeout_s)
    return result_of(outcome, history.curves())
