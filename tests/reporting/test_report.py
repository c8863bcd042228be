import csv
import shutil
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import sync_playwright

from szdl.data.store.spreadsheet import read_csv, write_csv
from szdl.evaluation.runs.run import Run
from szdl.reporting.report import write_report
from tests.recipes import FAMILIES, SMALL_CNN
from tests.writers import write_cohort

NAMES = ["<img src=x onerror=alert(1)>", "=1+1", "@SUM(A1)", "$x^{$", "a;=2", "-3"]


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    return browser.new_page()


def check(page, path):
    """At both widths it fits, shows every picture, and asks for no other file."""
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.resolve().as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
        assert page.locator("#verdict").bounding_box()["y"] < 50
    assert {url for url in requests if not url.startswith("data:")} == {path.resolve().as_uri()}


@pytest.mark.slow
def test_the_reports_of_a_run_and_of_a_comparison(page, trained, szdl, cold_cache):
    # The shared run's report and the shared cache may hold the blank figures of other tests.
    check(page, write_report(Run(shutil.copytree(trained(SMALL_CNN), Path("run")))))
    verdict = page.inner_text("#verdict")
    assert all(
        words in verdict
        for words in ["over subjects", "95 % confidence interval", "chance", "simulated", "not a diagnostic"]
    )
    assert page.evaluate("[...document.images].map(image => image.alt)") == [
        "ROC curves",
        "Confusion matrix",
        "Calibration",
        "Accuracy per fold",
        "Probability per subject",
        "Training curves",
        "Power spectrum of each group",
        "Scalp maps of band power",
        "Example images",
        "Features that differ most",
    ]
    assert all(words in page.inner_text("#methods") for words in ["12 subjects", "SPWVD", "2 epochs"])
    szdl(f"compare {trained(SMALL_CNN)} {trained(FAMILIES['l1'])}")
    check(page, Path("runs/comparison/report.html"))
    assert "highest AUC" in page.inner_text("#verdict")


@pytest.mark.slow
def test_names_from_users_files_stay_text(page, szdl):
    write_cohort(Path("lab"), [f"{['hc', 'sz'][n % 2]}/{name}.edf" for n, name in enumerate(NAMES)])
    szdl(f"train {FAMILIES['l1']} data=folder data.root=lab data.subject_from=stem cv.folds=2 output_dir=run")
    check(page, Path("run/report.html"))
    assert set(NAMES) <= set(page.locator("td").all_text_contents())
    for path in Path("run").rglob("*.csv"):
        with path.open() as handle:
            assert not [row for row in csv.DictReader(handle) if row["subject"][0] in "=+-@"]
    assert set(read_csv(Path("run/predictions.csv"))["subject"]) == set(NAMES)


@given(st.lists(st.text("'=+-@ \t\n,;\"a0é", min_size=1), min_size=1))
def test_any_name_survives_a_csv_file(tmp_path_factory, names):
    path, table = (
        tmp_path_factory.getbasetemp() / "names.csv",
        pl.DataFrame({"subject": names}).with_columns(label=1),
    )
    write_csv(path, table)
    assert read_csv(path)["subject"].to_list() == names
