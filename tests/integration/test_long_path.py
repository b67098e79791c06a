import json
import sys

import pytest

from cellbeam import load, solve
from tests.integration import tools

pytestmark = pytest.mark.testbed


@pytest.mark.parametrize(("round_trip_s", "cut_s"), [(4.0, 0), (0.01, 5)])
def test_nodes_reach_the_optimum_over_a_long_path_and_after_a_cut(round_trip_s, cut_s):
    tools.require_namespaces()
    program = sys.executable, "-m", "tests.integration.long_path", round_trip_s, cut_s
    figures = json.loads(tools.run("unshare", "--net", *program, cwd=tools.ROOT))
    assert figures["round_trip_s"] >= 0.9 * round_trip_s
    assert figures["total_power_w"] == pytest.approx(solve(load("pair")).total_power_w, rel=1e-4)
