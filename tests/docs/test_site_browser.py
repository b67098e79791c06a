"""The site in real Chromium, from files, with the network off."""

import pytest

pytestmark = pytest.mark.testbed


@pytest.fixture
def offline(page_and_expect, site):
    page, expect = page_and_expect
    errors, requests = [], []
    page.context.set_offline(True)
    page.on("console", lambda line: line.type in ("error", "warning") and errors.append(line.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    yield page, expect
    assert errors == []
    assert [url for url in requests if not url.startswith(site.as_uri())] == []


def test_search_finds_per_antenna(offline, site):
    page, expect = offline
    page.goto((site / "index.html").as_uri())
    assert page.evaluate("navigator.onLine") is False
    page.fill(".sidebar-search", "per-antenna")
    page.press(".sidebar-search", "Enter")
    expect(page.locator(".search-summary")).to_contain_text("Search finished")
    results = page.locator("ul.search a")
    found = results.evaluate_all("links => links.map(link => link.href)")
    assert any("/docs/limits.html" in url for url in found)
    for url in found:
        page.goto(url)
        expect(page.locator("article")).to_contain_text("per-antenna", ignore_case=True)


def test_an_equation_is_laid_out(offline, site):
    page, expect = offline
    page.goto((site / "docs" / "api.html").as_uri())
    equation = page.locator("math[display=block]").first
    expect(equation).to_be_visible()
    expect(equation).not_to_contain_text("\\")
    above, below = (part.bounding_box() for part in equation.locator("mfrac > *").all())
    assert above["y"] + above["height"] <= below["y"]


def test_every_page_loads_with_no_raw_equation_and_fits_a_phone(offline, site):
    page, _ = offline
    page.set_viewport_size({"width": 390, "height": 800})
    for path in site.rglob("*.html"):
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 390, path.name
        page.locator("article pre, article code").evaluate_all("a => a.forEach(e => e.remove())")
        assert "$" not in page.inner_text("article"), path.name
