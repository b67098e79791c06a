"""How benchmarks report their targets. Nothing here is timed."""

from pathlib import Path

import pytest

import cellbeam
from benchmarks.__main__ import run_all
from benchmarks.targets import LEDGER_VARIABLE, Row, report
from tests.helpers.release import RELEASES, released_modules, released_source

BENCHMARK = """
import sys
from benchmarks.targets import Verdict, conclude, require

def main():
    yield Verdict("speed", "2 ×", "{target} ×", 2 >= {target})
    require({is_right}, "a wrong answer")

sys.exit(conclude(main()))
"""


@pytest.fixture(autouse=True)
def small_benchmarks(tmp_path, monkeypatch):
    for name, target, is_right in (("slow", 3, True), ("quick", 1, True), ("wrong", 1, False)):
        (tmp_path / f"{name}.py").write_text(BENCHMARK.format(target=target, is_right=is_right))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    monkeypatch.delenv(LEDGER_VARIABLE, raising=False)


def test_a_miss_is_listed_at_the_end_and_stops_nothing(capfd):
    assert run_all(["slow", "quick"]) == 0
    assert capfd.readouterr().out.split("## Targets\n\n")[1].splitlines() == [
        "met     quick: speed: 2 × (target: 1 ×)",
        "MISSED  slow: speed: 2 × (target: 3 ×)",
        "",
        "Targets: 1 met, 1 missed. Benchmarks failed: 0.",
    ]


def test_a_wrong_answer_fails_the_run_after_the_rest_have_run(capfd):
    assert run_all(["wrong", "slow"]) == 1
    closing = capfd.readouterr().out.split("## Targets")[1]
    assert "FAILED  wrong" in closing
    assert "MISSED  slow" in closing


@pytest.mark.parametrize(("is_met", "code", "word"), [(True, 0, "met"), (False, 1, "MISSED")])
def test_one_benchmark_alone_fails_on_a_miss(monkeypatch, capsys, is_met, code, word):
    monkeypatch.setattr("sys.argv", ["benchmark"])
    rows = [Row("bare", "1 s", "", ""), Row("solve", "1 s", "2 s", "2 ×", "3 ×", is_met)]
    assert report({"rows": rows}) == code
    assert capsys.readouterr().out.endswith(f"|\n\n{word:6}  solve: 1 s; 2 × (target: 3 ×)\n")


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_that_is_timed_beside_ours_runs_its_own_code(release):
    (old,) = released_modules("cellbeam", release=release)
    assert Path(old.solve.__code__.co_filename).is_relative_to(released_source(release))
    assert old.Problem is not cellbeam.Problem
