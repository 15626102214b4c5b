"""The report as a reader meets it: in a real browser, on a desk, on a phone and on paper."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

import jaxfish as jf

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
TITLE = "<script>document.title = 'ran'</script> Pargo_de_la_costa_del_Pacífico_norte_y_sur_2020"
A4_TEXT = 700  # pixels between the margins

pytestmark = [
    pytest.mark.skipif(CHROMIUM is None, reason="needs chromium"),
    pytest.mark.xdist_group("lime"),
]


@pytest.fixture(scope="module")
def report(lime_fit, tmp_path_factory):
    fit, path = lime_fit("medium_rich"), tmp_path_factory.mktemp("report") / "report.html"
    fit.report(path, title=TITLE, include=[jf.forecast(fit, years=3, spr=0.4)])
    return fit, path


@pytest.fixture(scope="module")
def page(report):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = browser.new_page()
        page.goto(report[1].as_uri())
        yield page
        browser.close()


def test_it_shows_the_status_and_a_users_text_as_text(page, report):
    assert page.title() == page.inner_text("h1") == TITLE
    assert f"{report[0].estimate['spr'][-1]:.3f}" in page.inner_text("table >> nth=0")


def test_every_figure_draws_and_no_other_file_is_needed(page):
    widths = page.eval_on_selector_all("img", "images => images.map(x => x.naturalWidth)")
    assert len(widths) > 5
    assert min(widths) > 300
    assert page.evaluate("performance.getEntriesByType('resource').length") == 0


def test_each_entry_of_the_contents_leads_to_its_heading(page):
    links = page.query_selector_all("nav a")
    assert len(links) > 5
    for link in links:
        assert page.inner_text(link.get_attribute("href")) == link.inner_text()


@pytest.mark.parametrize(
    ("media", "width"), [("screen", 1280), ("screen", 360), ("print", A4_TEXT)]
)
def test_nothing_runs_off_the_page(page, media, width):
    page.emulate_media(media=media)
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    if media == "print":  # paper cannot be scrolled
        hidden = "boxes => boxes.filter(x => x.scrollWidth > x.clientWidth).length"
        assert page.eval_on_selector_all(".wide", hidden) == 0
