"""The page in real Chromium, watching real processes."""

import math
import os
import signal
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest

from cellbeam import load, solve
from cellbeam.files.problems import write_npz
from cellbeam.problem import derived
from tests.helpers.dashboards import (
    MARKUP_NAME,
    NAMED_PAIR,
    PROTECTED_PAIR,
    lone_monitor_file,
    serving_command,
)

pytestmark = pytest.mark.testbed


def test_the_page_follows_a_run_through_its_failures(page_and_expect, tmp_path):
    page, expect = page_and_expect
    errors, requests, log = [], [], tmp_path / "log"
    page.on("console", lambda line: line.type in ("error", "warning") and errors.append(line.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    (scenario := tmp_path / "named.toml").write_text(NAMED_PAIR, encoding="utf-8")
    with serving_command(log, "run", scenario, "--dashboard-address", "127.0.0.1:0") as (run, url):
        page.goto(url)
        expect(page.locator("#status")).to_have_text("Optimal")
        shown_uw = float(page.inner_text("#total").removesuffix(" µW"))
        assert shown_uw == pytest.approx(1e6 * solve(load(scenario)).total_power_w, rel=1e-3)
        expect(page.locator("#beams polygon")).to_have_count(2)
        expect(page.locator("#links .fresh")).to_have_count(1)
        expect(page.locator("#users title").first).to_contain_text(MARKUP_NAME)
        expect(page.locator("main img")).to_have_count(0)

        total_dbm = float(
            page.inner_text("#total-dbm").removesuffix(" dBm").replace("\N{MINUS SIGN}", "-")
        )
        assert total_dbm == pytest.approx(10 * math.log10(shown_uw / 1000), abs=0.01)
        expect(page.locator("#user-choice option").first).to_have_text(MARKUP_NAME)

        page.select_option("#span", "recent")
        expect(page.locator("#power")).to_contain_text("seconds ago")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

        nodes = psutil.Process(run.pid).children()
        next(n for n in nodes if any("/bs1/" in word for word in n.cmdline())).kill()
        expect(page.locator("tr[data-node=bs1]")).to_contain_text("silent")
        expect(page.locator("#status")).to_have_text("Not converged")
        expect(page.locator("#healthy")).to_have_text("3 of 4")
        expect(page.locator("#links .stale")).to_have_count(1)
        expect(page.locator("#powers .bar")).to_have_count(1)
        page.select_option("#bs-choice", "bs1")
        expect(page.locator("#bs-now")).to_have_text("no known power")

        os.kill(run.pid, signal.SIGSTOP)
        expect(page.locator("#stale")).to_be_visible()
        os.kill(run.pid, signal.SIGCONT)
        expect(page.locator("#connection")).to_have_text("live")
        assert errors == []
        assert all(request.startswith(url) for request in requests)
        run.send_signal(signal.SIGINT)
        assert run.wait(60) == 1
        assert "bs1 (process" in log.read_text()

    # Another network takes the address, and the open page finds it.
    node_file = lone_monitor_file("square", tmp_path / "net")
    with serving_command(log, "monitor", node_file, "--dashboard-address", urlsplit(url).netloc):
        expect(page.locator("#sentence")).to_have_text("Waiting to hear from 8 nodes.")
        expect(page.locator("#stations g")).to_have_count(4)
        expect(page.locator("#stale")).to_be_hidden()
    assert all("net::ERR_" in str(error) for error in errors)


def test_the_charts_follow_the_chosen_user_and_station(page_and_expect, tmp_path):
    page, expect = page_and_expect
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    problem = load("pair").with_targets([1, 2, 3, 4])
    needs_w = np.bincount(problem.serving_bs, solve(problem).power_w)
    write_npz(derived(problem, max_power_w=needs_w * [10, 2]), path := tmp_path / "capped.npz")
    arguments = "run", path, "--blind", "--dashboard-address", "127.0.0.1:0"
    with serving_command(tmp_path / "log", *arguments) as (run, url):
        page.goto(url)
        # The button reads the state that comes with the status, which the traces can be ahead of.
        expect(page.locator("#status")).to_have_text("Optimal")
        expect(page.locator("#bs-now")).to_contain_text("10.00 dB below its cap")
        page.click("#fullest")
        expect(page.locator("#bs-now")).to_contain_text("3.01 dB below its cap")
        page.click("#powers [data-bs='0']")
        expect(page.locator("#bs-choice")).to_have_value("bs0")
        page.click("#sinr [data-user='2']")
        words = "measured 3.00 dB, predicted 3.00 dB, target 3.00 dB"
        expect(page.locator("#user-now")).to_have_text(words)

        def end_height(line):
            return page.locator(line).evaluate("p => p.getPointAtLength(p.getTotalLength()).y")

        on_target = pytest.approx(end_height("#user-trace .target"), abs=1)
        assert end_height("#user-trace .measured") == on_target
        assert end_height("#bs-trace .cap") < end_height("#bs-trace .transmitted") - 10
        for span, title in (("first", "seconds since"), ("hour", "minutes ago"), ("all", "now")):
            page.select_option("#span", span)
            for chart in ("#power", "#duals", "#user-trace", "#bs-trace"):
                expect(page.locator(chart)).to_contain_text(title)
        assert "NaN" not in page.inner_html("main")
        assert errors == []
        run.send_signal(signal.SIGINT)
        run.wait(60)


def test_the_page_shows_the_dearest_limit(page_and_expect, tmp_path):
    page, expect = page_and_expect
    (scenario := tmp_path / "protected.toml").write_text(PROTECTED_PAIR)
    arguments = "run", scenario, "--dashboard-address", "127.0.0.1:0"
    with serving_command(tmp_path / "log", *arguments) as (_, url):
        page.goto(url)
        expect(page.locator("#status")).to_have_text("Optimal")
        expect(page.locator("#limits tr")).to_have_count(9)
        cells = page.locator("#limits tr").first.locator("td")
        expect(cells.first).to_have_text("protected receiver 0")
        expect(cells.nth(5)).to_have_text("100.0 %")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
