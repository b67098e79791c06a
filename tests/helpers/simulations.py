"""Short ways to set up a simulation."""

from dataclasses import replace

from cellbeam import Problem, solve
from cellbeam.loading import load_scenario
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings
from testbed.runners.simulator import Simulation
from tests.helpers.commands import assert_optimum


def simulation_of(source, seed=0, events=(), **settings):
    if isinstance(source, Problem):
        source = Scenario(source, Settings())
    elif not isinstance(source, Scenario):
        source = load_scenario(source)
    settings = Settings(**source.settings.model_dump(exclude_unset=True) | settings)
    return Simulation(replace(source, settings=settings, events=events or source.events), seed)


def assert_reaches_optimum(simulation, timeout_s=30):
    outcome = simulation.run(timeout_s)
    problem = simulation.scenario.problem
    assert_optimum(problem, outcome.as_json(), solve(problem).total_power_w)
    return outcome


def stations(simulation):
    nodes = (host.node for host in simulation.hosts.values())
    return [node for node in nodes if node is not None and node.role == "bs"]


def run_to_status(simulation, status, within_s):
    """From a state with another status."""

    def has_it():
        return simulation.monitor.assessment.result.status == status

    assert simulation.run_until(simulation.now_s + within_s, has_it), (
        simulation.monitor.assessment.reason
    )


def watch_air(simulation):
    """A list that gets the time, the BS and its emission, for each transmission."""
    seen = []

    def tap(sender, receiver, _):
        if receiver is None:
            seen.append((simulation.now_s, sender, simulation.hosts[sender].node.power.on_air))

    simulation.taps.append(tap)
    return seen


def assert_within_caps(air, problem):
    assert air
    for _, name, on_air in air:
        assert on_air.power_w.sum() <= problem.max_power_w[int(name.removeprefix("bs"))]
