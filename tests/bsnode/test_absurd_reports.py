"""Whatever numbers a neighbour's reports hold, a BS goes on running within its cap."""

import numpy as np
import pytest

from bsnode.gain_reports import ReportWriter
from protocol.wire.gain_report import GainReport
from tests.bsnode.test_transcripts import capped, chain, trio
from tests.helpers.simulations import assert_within_caps, simulation_of, watch_air


def spoiled(report, rng):
    def wild(packed):
        values = np.frombuffer(packed, "<f8")
        factors = 10.0 ** (rng.uniform(-80, 80, len(values)) * (rng.random(len(values)) < 0.3))
        return np.clip(values * factors, 1e-300, 1e80).tobytes()

    fields = dict(report)
    for name in ("values", "curvature", "heard_w"):
        fields[name] = fields[name] and wild(fields[name])
    for name in ("lone_w", "cap_w", "share", "best_share", "cost_w", "precision", "error"):
        if rng.random() < 0.1:
            fields[name] = 10.0 ** rng.uniform(-80, 80)
    return GainReport(**fields)


@pytest.mark.parametrize("seed", range(12))
def test_a_bs_survives(monkeypatch, seed):
    problem = capped(chain(), [1, 4, 1, 2, 1]) if seed % 2 else capped(trio(), [5, 1, 2])
    settings = [{}, {"admit": True}, {"objective": "max-min"}][seed % 3]
    simulation = simulation_of(problem, delay_ms=20, power_period_s=0.01, **settings)
    rng, honest, air = np.random.default_rng(seed), ReportWriter.report, watch_air(simulation)

    def report(writer, dual, weights, *rest):
        is_sent = writer._bs == 2 and weights is dual.weights and 0.1 < simulation.now_s < 0.5
        made = honest(writer, dual, weights, *rest)
        return spoiled(made, rng) if is_sent else made

    monkeypatch.setattr(ReportWriter, "report", report)
    simulation.run(0.1)
    simulation.run_until(0.6)
    assert_within_caps(air, problem)
