import os
import shutil
import subprocess

# Before numpy loads: small matrices run slower on several BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-processes", action="store_true", help="skip tests that start a process")


@pytest.fixture(scope="session", autouse=True)
def skipping_at_a_process(request):
    """Found as they run, so that no list of such tests can go stale."""

    def skip(*_, **__):
        pytest.skip("it starts a process")

    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--no-processes"):
            patch.setattr(subprocess.Popen, "__init__", skip)
        yield


@pytest.fixture
def page_and_expect():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs Playwright")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("needs Chromium")
    playwright.expect.set_options(timeout=90_000)
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        yield browser.new_page(), playwright.expect
        browser.close()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where the testbed is required, as in CI, a test of it may not skip."""
    report = yield
    is_required = os.environ.get("CELLBEAM_REQUIRE_TESTBED") == "1"
    is_skip = report.skipped and not hasattr(report, "wasxfail")
    if is_required and is_skip and item.get_closest_marker("testbed"):
        report.outcome = "failed"
        report.longrepr = f"CELLBEAM_REQUIRE_TESTBED=1 allows no skip. {report.longrepr[-1]}"
    return report
