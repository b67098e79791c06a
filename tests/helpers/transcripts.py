"""Runs a scripted simulation, and writes down what each BS decides, one backhaul delay a line."""

import os
from pathlib import Path

import numpy as np

from cellbeam import solve
from tests.helpers.simulations import simulation_of, stations

DELAY_S = 0.02
FOLDER = Path(__file__).parents[1] / "bsnode" / "transcripts"


class Script:
    def __init__(self, source, prepare=lambda simulation: simulation, **settings):
        settings = {
            "delay_ms": 1000 * DELAY_S,
            "power_period_s": 0.007,
            "keepalive_s": 0.5,
        } | settings
        self.simulation = simulation = prepare(simulation_of(source, **settings))
        self.lines, self._said, carry_out = [], {}, simulation._carry_out

        def noting(node, host, effects):
            for notice in effects.notices:
                if notice.event in ("state", "admission") and hasattr(node, "rounds"):
                    self._write(f"{node.name} {notice.text}")
            carry_out(node, host, effects)

        simulation._carry_out = noting
        simulation.run(DELAY_S / 2)

    @property
    def result(self):
        return self.simulation.monitor.assessment.result

    def wait(self, delays):
        for _ in range(delays):
            self._advance()

    def until(self, status, most_delays=200):
        """At least one delay, so that a verdict from before the last change has gone."""
        self._until(lambda: self.result.status == status, most_delays)
        if status == "optimal" and self.result.margin_bound_db is None:
            served = self.simulation.monitor.assessment.truth.with_users(self.result.admitted)
            np.testing.assert_allclose(self.result.total_power_w, solve(served).total_power_w, 1e-4)

    def until_mode(self, name, mode, most_delays=400):
        state = self.simulation.hosts[name].node.rounds
        self._until(lambda: state.state.mode.value == mode, most_delays)

    def target(self, user, sinr_target_db):
        self._write(f"> user {user} asks for {sinr_target_db:g} dB")
        name = f"users{self.simulation.scenario.problem.serving_bs[user]}"
        self.simulation.hosts[name].node.set_target(user, sinr_target_db)
        self.simulation.reconnect(name, "monitor")

    def pause(self, names, until_s):
        self._write(f"> {' and '.join(names)} paused")
        for name in names:
            self.simulation.pause(name)
        self.wait(int((until_s - self.simulation.now_s) / DELAY_S) + 1)
        for name in names:
            self.simulation.resume(name)

    def retries_s(self, *names):
        states = (self.simulation.hosts[name].node.rounds.state for name in names)
        return [state.rejections[user].retry_s for state in states for user in state.rejected]

    def restart(self, name):
        self._write(f"> {name} restarts")
        self.simulation.crash(name)
        self.simulation.start(name)
        for other in self.simulation.hosts:
            self.simulation.reconnect(other, name)

    def check(self, name):
        """REWRITE_TRANSCRIPTS=1 keeps what happened, so that a change of behaviour is a diff."""
        path = FOLDER / f"{name}.txt"
        if os.environ.get("REWRITE_TRANSCRIPTS"):
            path.write_text("\n".join(self.lines) + "\n", encoding="utf-8")
        assert self.lines == path.read_text(encoding="utf-8").splitlines()

    def _until(self, is_reached, most_delays):
        for _ in range(most_delays):
            self._advance()
            if is_reached():
                return
        raise AssertionError("\n".join(self.lines[-30:]))

    def _advance(self):
        simulation = self.simulation
        simulation.run_until(simulation.now_s + DELAY_S)
        for bs in (bs for bs in stations(simulation) if hasattr(bs, "rounds")):
            said = bs.describe(simulation.now_s)
            self._write_news(
                bs.name,
                f"sends {said['power_w']:.3g} W at price {said['price']:.3g}, "
                f"duals {bs.dual.duals.sum():.3g}, view {said['view']}" + ", settled" * bs._settled,
            )
        self._write_news("monitor", f"says {self.result.status}")

    def _write_news(self, name, text):
        if self._said.get(name) != text:
            self._said[name] = text
            self._write(f"{name} {text}")

    def _write(self, text):
        """Within a delay the nodes go by name, since rounding decides which of them acts first."""
        line, place = f"{int(self.simulation.now_s / DELAY_S + 0.25):3} {text}", len(self.lines)
        while place and _goes_before(line, self.lines[place - 1]):
            place -= 1
        self.lines.insert(place, line)


def _goes_before(line, earlier):
    """The script's own lines, which start with `>`, keep their places."""
    (delay, who), (earlier_delay, earlier_who) = line.split()[:2], earlier.split()[:2]
    return delay == earlier_delay and ">" not in (who, earlier_who) and who < earlier_who
