"""The report as a reader meets it: a file, opened in Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tbjax import plot
from tbjax.checks.verification import Check, Verification
from tbjax.errors import InputError
from tests import results

QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
SCRIPT = results.MARKUP[1]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    data = results.regions().dataset.isel(frame=[0, 10, 20])
    data = data.assign_coords(compartment=["S", "<img src=x>", "R"])
    data = data.assign_attrs(
        name="<i>sir</i>", description=SCRIPT, status="stalled", message=SCRIPT
    )
    data["time"] = data["time"].assign_attrs(units='"$y$')
    verification = Verification(1.0, (Check("residual", 0.25, 1e-5, "fail", SCRIPT),))
    path = tmp_path_factory.mktemp("page") / "report.html"
    plot.report(data, path, verification)
    return path


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser, file):
    """The open page. It must ask for no other file, and log no error."""
    page, asked, errors = browser.new_page(viewport={"width": 400, "height": 800}), [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(file.as_uri())
    yield page
    page.close()
    assert [url for url in asked if not url.startswith("data:")] == [file.as_uri()]
    assert errors == []


def test_the_page_is_whole_and_fits_a_phone(page):
    figures = page.locator("figure").evaluate_all("all => all.map(figure => figure.id)")
    assert figures == ["totals", "controls", "constraints", "maps"]
    assert page.locator("img").evaluate_all("all => all.every(image => image.naturalWidth > 0)")
    cost = results.regions().dataset.cost.values
    expect(page.locator("#summary tbody tr").first).to_have_text(f"cost{cost[0]:.5g}{cost[1]:.5g}")
    expect(page.locator(".warning")).to_contain_text(["not an optimum", "Not verified"])
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_names_stay_text(page):
    assert page.title() == "<i>sir</i> · tbjax"
    assert (page.locator("script").count(), page.locator("img, i").count()) == (1, 3 + 4)
    for where in ("header p", ".warning >> nth=0", "#verification td >> nth=-1"):
        expect(page.locator(where)).to_contain_text(SCRIPT)
    expect(page.locator("#summary")).to_contain_text("final <img src=x>")
    assert page.locator("pre").text_content() == results.regions().scenario.to_toml()


def test_the_slider_moves_through_time(page):
    shown, slider, seen = page.locator("#film img:visible"), page.get_by_label("time"), set()
    for key, time in (("Home", 0), ("ArrowRight", 5), ("End", 10)):
        slider.press(key)
        expect(page.locator("output")).to_have_text(f't = {time} "$y$')
        expect(shown).to_have_attribute("alt", f't = {time} "$y$')
        seen.add(shown.get_attribute("src"))
    assert len(seen) == 3


def test_play_runs_round_until_it_is_paused(page):
    page.clock.install(time=0)
    page.clock.pause_at(3600)
    page.get_by_role("button", name="Play").click()
    page.clock.run_for(2 * 700)
    expect(page.get_by_label("time")).to_have_value("0")
    page.get_by_role("button", name="Pause").click()
    page.clock.run_for(700)
    expect(page.get_by_label("time")).to_have_value("0")


def test_a_page_is_not_overwritten(file):
    with pytest.raises(InputError, match="exists already"):
        plot.report(results.grid().dataset, file)


def test_a_result_at_one_place_has_no_slider(tmp_path):
    plot.report(results.feedback().dataset, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in text and "This result is not verified." in text
    assert "cost (CVaR at 0.8)" in text and "its standard error" in text
