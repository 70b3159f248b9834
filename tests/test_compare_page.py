"""The report, in a browser."""

import json

import numpy as np
import pytest
import yaml
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

import stream_recon as sr
from browser import chromium, show, wait_until_drawn
from stream_recon.report import pictures
from stream_recon.report.page import as_page

HOSTILE = "</title></script></svg><img src=x onerror=alert(1)><script>alert(2)</script>&amp;{{ 7*7 }}\"'<!--"
HOSTILE_NAME = "<img src=x onerror=alert(1)>\"'&amp;"


class Shout(sr.Stage):
    name = "shout"
    takes = makes = (sr.Image,)

    fail: bool = False

    def process(self, message):
        if self.fail:
            raise sr.DataError(HOSTILE)
        yield sr.Text(HOSTILE, "WARNING")
        yield sr.Image(message.data, message.header, {"shout.value": HOSTILE})


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    source, pipeline = folder / f"{HOSTILE_NAME}.h5", folder / f"{HOSTILE_NAME}.yaml"
    sr.save(source, sr.simulate(matrix=32, coils=4, slices=3).scan())
    stages = [*yaml.safe_load(sr.plan_pipeline("grappa").text), "shout"]
    pipeline.write_text(yaml.safe_dump({"description": HOSTILE, "stages": stages}))
    options = {"acceleration": [2, 3], "reference_lines": 12, "replicas": 1, "sweep": {"shout.fail": [False, True]}}
    return folder / "r.html", sr.compare(source, ["grappa", pipeline], folder / "r.html", plugins=[Shout], **options)


@pytest.fixture(scope="module")
def browser(program):
    with chromium(program("chromium", "chromium"), program("chromedriver", "chromium-driver")) as running:
        yield running


@pytest.fixture
def page(browser, report):
    """Whatever a test does on it, the page must log nothing and ask for nothing."""
    browser.get("about:blank")
    browser.get_log("performance")
    show(browser, report[0])
    yield browser
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"}
    assert {url for url in asked if not url.startswith("data:")} == {report[0].as_uri()}


def find(page, selector):
    return page.find_element(By.CSS_SELECTOR, selector)


def press(page, control, *keys):
    find(page, f"#{control}").send_keys(*keys)
    wait_until_drawn(page)


def shown(page, name):
    script = """const canvas = arguments[0];
        return [...canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data]"""
    canvas = find(page, f".cards:not([hidden]) canvas[data-name='{name}']")
    return np.reshape(page.execute_script(script, canvas)[::4], (canvas.get_property("height"), -1)) / 255


def test_the_keyboard_moves_through_the_right_pixels_on_one_window(page, report):
    reference, image = report[1].base.pixels[2, 0], report[1].trials[1].results[0].pixels[2, 0]
    white = np.percentile(report[1].base.pixels, 99.9)
    press(page, "trial", Keys.DOWN)
    press(page, "plane", Keys.END)
    press(page, "amplification", Keys.RIGHT * 5)
    assert find(page, "#plane-text").text == "slice 2"
    for name, values in {
        "reference": reference,
        "image-1-0": image,
        "difference-1-0": 10 * abs(image - reference),
    }.items():
        assert np.allclose(shown(page, name), np.minimum(values / white, 1), atol=0.02)
    assert np.array_equal(shown(page, "pattern-1")[::4, 0] > 0.5, report[1].trials[1].samplings[sr.Counters()].mask[0])
    assert shown(page, "g-1-0").any()
    press(page, "brightness", Keys.RIGHT * 4)
    assert np.allclose(shown(page, "image-1-0"), np.minimum(2 * image / white, 1), atol=0.02)
    for layer in ("difference", "g"):
        assert find(page, f"[data-trial='1'] figure.{layer}").is_displayed()
        press(page, f"show-{layer}", Keys.SPACE)
        assert not find(page, f"[data-trial='1'] figure.{layer}").is_displayed()
    press(page, "controls button", Keys.ENTER)
    assert find(page, "[data-trial='0'] figure.g").is_displayed() and find(page, "#amplification-text").text[1:] == "5"


def test_all_views_zoom_and_pan_together(page):
    def placement(name):
        script = """const [inner, outer] = [arguments[0], arguments[0].parentNode].map(e => e.getBoundingClientRect());
            return [inner.width, inner.x - outer.x, inner.y - outer.y].map(length => length / outer.width)"""
        return page.execute_script(script, find(page, f"canvas[data-name='{name}']"))

    press(page, "zoom", Keys.RIGHT * 2)
    assert placement("image-0-0") == pytest.approx([2, -0.5, -0.5], abs=0.01)
    view = find(page, ".view")
    view.send_keys(Keys.RIGHT * 9, Keys.UP)
    assert placement("difference-0-1") == pytest.approx([2, -1, -0.375], abs=0.01)
    ActionChains(page, duration=0).drag_and_drop_by_offset(view, view.size["width"] // 4, 0).perform()
    assert placement("g-0-0") == pytest.approx([2, -0.75, -0.375], abs=0.01)


def test_hostile_names_stay_text(page):
    def text(selector):
        return find(page, selector).get_property("textContent")

    assert page.title == text("h1") == f"Comparison on {HOSTILE_NAME}.h5"
    for place in ("tbody", "#chart .colour-1 title", ".legend", ".cards article:nth-child(3) h3"):
        assert f"{HOSTILE_NAME}.yaml shout.fail=false" in text(place)
    assert text("#details-0-1").count(HOSTILE) == 3
    assert HOSTILE in text("td.failed") and HOSTILE in text(".cards .failure")
    assert not page.find_elements(By.TAG_NAME, "img") and len(page.find_elements(By.TAG_NAME, "script")) == 2


def test_the_table_and_the_plot_hold_the_figures(page, report):
    errors = [trial.results[0].figures["nrmse"] for trial in report[1].trials]
    assert find(page, "tbody tr").text.startswith(f"grappa R = 2 {32 / 22:.2f} {errors[0]:.4f}")
    left, right = (mark.rect for mark in page.find_elements(By.CSS_SELECTOR, ".plot > svg .colour-0 path"))
    assert errors[1] > errors[0] and right["x"] > left["x"] and right["y"] < left["y"]


@pytest.mark.parametrize(("scheme", "width"), [("light", 1366), ("dark", 360)])
def test_it_fits_the_screen_in_light_and_dark(page, report, scheme, width):
    show(page, report[0], width, scheme=scheme)
    assert page.execute_script("return document.documentElement.scrollWidth") <= width
    colours = (find(page, "body").value_of_css_property(name) for name in ("background-color", "color"))
    paper, ink = (int(colour.split(",")[1]) for colour in colours)
    assert (paper - ink if scheme == "light" else ink - paper) > 180


def test_a_long_series_is_thinned_and_the_page_says_so(report, monkeypatch):
    monkeypatch.setattr(pictures, "MAX_PIXELS", 30_000)
    assert "it shows 2 of the 3 planes" in as_page(report[1])


def test_a_page_is_made_even_if_everything_fails(shared, tmp_path):
    sr.compare(shared("data/siemens_epi.dat"), "grappa", tmp_path / "r.html")
    assert "1 of 1 runs failed" in (tmp_path / "r.html").read_text()
