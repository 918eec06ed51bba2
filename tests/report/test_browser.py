"""The report in Chromium, which with chromedriver must be on the PATH."""

import os
import shutil

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.support.select import Select

import dualfolio as df

pytestmark = pytest.mark.slow
FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
BRIEF = {"iterations": 3, "certificate": {"paths": 512}}
WEIGHT_ERROR, AMOUNT_ERROR = 0.01, 0.01
"""Of the interpolation: in a weight, and as a share of an amount."""
STOCK, PAIR = df.BlackScholes(0.02, 0.07, 0.04), df.BlackScholes(0.02, [0.07, 0.04], [0.04, 0.02], ["</script>", "b"])
OLD = df.Spending(0.97, 75, 88)
PROBLEMS = {
    "floor": (PAIR, {"trading": df.Dated(1), "spending": df.Spending(0.97, 75, 88, floor=4e4), "x0": 5e5}),
    "pay": (STOCK, {"trading": df.Dated(1), "spending": OLD, "income": df.Salary(5e4, volatility=0.1), "x0": 3e5}),
    "couple": (
        STOCK,
        {
            "trading": df.Dated(1),
            "spending": OLD,
            "partner": df.Partner(72, 90),
            "annuity": df.Annuity(0),
            "horizon": 12,
        },
    ),
    "costs": (STOCK, {"trading": df.Dated(1, 0.01, 0.7), "x0": 1e3}),
    "factors": (df.Factors(assets=14, factors=2), {"steps": 4, "horizon": 1}),
}


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("chromium and chromedriver aren't installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in FLAGS.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def opened(browser, folder, name):
    market, parts = PROBLEMS[name]
    solution = df.solve(market, df.Crra(3), df.Simplex(), **{"horizon": 6, **parts}, folder=folder, **BRIEF)
    browser.get((folder / "report.html").as_uri())
    return solution


def answers(browser, **settings):
    """By each row's label, once the fields are set as a reader would set them."""
    for key, text in settings.items():
        field = browser.find_element("name", key)
        if field.tag_name == "select":
            Select(field).select_by_visible_text(text)
        else:
            field.clear()
            field.send_keys(text)
    rows = (row.find_elements("tag name", "td") for row in browser.find_elements("css selector", "#what-if tr"))
    return {label.text: value.text for label, value in rows}


def assert_follows(solution, shown, **arguments):
    numbers = {key: float(text.strip("%").replace(",", "")) / (1 + 99 * ("%" in text)) for key, text in shown.items()}
    for label, rule in (("Spend a year", solution.spend), ("Put into annuities", solution.annuitise)):
        if label in numbers:
            least = AMOUNT_ERROR * arguments.get("wealth", solution.problem.first_wealth) * ("annuities" in label)
            assert numbers.pop(label) == pytest.approx(rule(**arguments), rel=AMOUNT_ERROR, abs=least)
    weights = dict(zip(solution.assets, solution.weights(**arguments), strict=True))
    others = [weight for name, weight in weights.items() if name not in numbers]
    expected = {name: weight for name, weight in weights.items() if name in numbers}
    expected |= {f"{len(others)} others": sum(others)} if others else {}
    assert numbers == pytest.approx(expected | {"cash": 1 - sum(weights.values())}, abs=WEIGHT_ERROR)


QUESTIONS = {
    "floor": [
        ({"t": "77", "wealth": "231,500"}, {"t": 2, "wealth": 231_500}),
        ({"wealth": "6e5"}, {"t": 2, "wealth": 6e5}),
    ],
    "pay": [({"t": "76", "wealth": "400 000", "income": "41000"}, {"t": 1, "wealth": 4e5, "income": 41e3})],
    "couple": [
        (
            {"t": "78", "wealth": "0.7", "annuity": "0.05", "alive": "only your partner"},
            {"t": 3, "wealth": 0.7, "annuity": 0.05, "alive": "partner"},
        )
    ],
    "costs": [
        ({"t": "2", "wealth": "77", "holdings": str(held)}, {"t": 2, "holdings": held / 100}) for held in (3, 41.5)
    ],
    "factors": [({"t": "0", "state": "0.83"}, {"state": np.array([0.83, 0])})],
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_page_answers_as_the_solution_does(browser, tmp_path, name):
    solution = opened(browser, tmp_path, name)
    earlier = answers(browser)
    assert_follows(solution, earlier)
    for settings, arguments in QUESTIONS[name]:
        shown = answers(browser, **settings)
        assert shown != earlier
        assert_follows(solution, shown, **arguments)
        earlier = shown
    assert browser.get_log("browser") == []


def test_the_page_gives_no_answer_that_it_does_not_have(browser, tmp_path):
    opened(browser, tmp_path, "floor")
    for wealth, reason in (("150000", "too little"), ("9e9", "covers"), ("300,5", "type a number"), ("x", "type a")):
        assert set(answers(browser, wealth=wealth).values()) == {"–"}
        assert reason in browser.find_element("id", "problem").text


def test_the_page_fits_a_phone(browser, tmp_path):
    screen = {"width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    try:
        opened(browser, tmp_path, "floor")
        assert browser.execute_script("return document.documentElement.scrollWidth") == 360
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
