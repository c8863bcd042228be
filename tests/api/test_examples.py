"""The examples, the guide's blocks and a notebook, on simulated data."""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import nbformat
import numpy as np
import polars as pl
import pytest
from nbclient import NotebookClient

from tests.recipes import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run_example(capsys, monkeypatch):
    """Run an example, check that it saves its figure, and return its variables and what it printed."""

    def run(name):
        path = ROOT / "examples" / f"{name}.py"
        matplotlib.use("agg")
        monkeypatch.setattr(sys, "argv", [str(path)])
        variables = runpy.run_path(str(path))
        assert Path(f"{name[3:]}.png").read_bytes().startswith(b"\x89PNG")
        return SimpleNamespace(**variables, output=capsys.readouterr().out)

    return run


def assert_prints_score(example, run, metric, at_least):
    """The example printed a score of that metric that is significantly above chance."""
    headline = run.headline
    assert (headline.metric, headline.above_chance) == (metric, True)
    assert at_least <= headline.value <= 1
    assert str(headline) in example.output


def test_every_example_has_a_test():
    source = Path(__file__).read_text()
    examples = (ROOT / "examples").glob("*.py")
    assert [path.stem for path in examples if f'run_example("{path.stem}")' not in source] == []


def test_more_theta_is_detected_in_mne_recordings_and_in_a_new_patient(run_example):
    example = run_example("01_mne_recordings")
    assert_prints_score(example, example.run, "AUC", at_least=0.8)
    assert example.prediction.probability > 0.5
    assert f"new patient: {example.prediction.probability:.2f}" in example.output
    assert example.cohort.accounts[0].seconds_used < example.cohort.accounts[1].seconds_used  # The blink.


def test_scikit_learn_finds_the_planted_band_and_channels(run_example):
    example = run_example("02_scikit_learn")
    assert example.scores.mean() > 0.75
    assert f"{example.scores.mean():.2f}" in example.output
    strongest = example.largest[-2:]
    assert set(example.names[strongest]) == {"l1 of D4 (4-8 Hz), Fz", "l1 of D4 (4-8 Hz), Cz"}
    assert (example.weights[strongest] > 0).all()


def test_an_audited_pipeline_beats_every_permutation(run_example):
    example = run_example("03_audit_a_pipeline")
    assert_prints_score(example, example.run, "AUC", at_least=0.9)
    null = example.audit["chance"]["null_auc"]
    assert len(null) == 19 and max(null) < example.run.headline.value
    assert np.mean(null) == pytest.approx(0.5, abs=0.12)
    assert all(finding["text"] in example.output for finding in example.audit.findings)


def test_a_users_network_learns(run_example):
    example = run_example("04_own_network")
    assert_prints_score(example, example.run, "AUC", at_least=0.8)
    for curve in example.run.curves.values():
        assert len(curve) == 8 and curve["train_loss"][-1] < 0.75 * curve["train_loss"][0]


def test_a_network_goes_from_one_batch_to_a_tuned_score(run_example):
    example = run_example("09_develop_a_network")
    assert "overfit_reached" in [notice.code for notice in example.overfit.notices]
    assert all(curve["val_auc"][-1] > 0.7 for curve in example.watched.curves.values())
    assert_prints_score(example, example.run, "AUC", at_least=0.8)


def test_an_untrained_encoder_is_declared_and_does_not_beat_the_baseline(run_example):
    example = run_example("05_pretrained_encoder")
    encoder, baseline = example.runs.values()
    assert_prints_score(example, baseline, "AUC", at_least=0.8)
    assert encoder.headline.value <= baseline.headline.value
    assert "untrained encoder" in example.output and str(encoder.headline) in example.output


def test_fine_tuning_starts_from_a_lower_loss_than_random_weights(run_example):
    example = run_example("06_fine_tuning")
    tuned, from_scratch = example.runs.values()
    for fold, curve in tuned.curves.items():
        assert curve["train_loss"][0] < from_scratch.curves[fold]["train_loss"][0]
    assert tuned.headline.value >= max(0.8, from_scratch.headline.value)
    assert not tuned.metrics["leaks"] and str(tuned.headline) in example.output


def test_a_weak_effect_gives_a_rising_learning_curve(run_example):
    example = run_example("07_learning_curve")
    table = example.curve.table
    assert table["subjects"].to_list() == [8, 16, 24, 32]
    assert 0.4 < table["value"][0] < table["value"][-1] == example.run.headline.value
    assert example.curve.verdict in example.output


def test_age_is_predicted_from_the_alpha_frequency(run_example):
    example = run_example("08_predict_a_number")
    # Age moves the peak by 0.87 Hz (SD) and noise by 0.3 Hz, so R2 cannot be much above 0.89.
    assert_prints_score(example, example.run, "R2", at_least=0.5)
    assert example.run.headline.value < 0.95
    assert example.run.metrics["subject"]["mae"] < 10  # Years.


def test_the_guide_runs(lab, capsys):
    names = {"raws": lab.raws(), "people": pl.DataFrame({"id": lab.names, "diagnosis": lab.labels})}
    for block in re.findall(r"^```py\n(.*?)^```", (ROOT / "docs/python.md").read_text(), re.M | re.S):
        exec(block, names)
    assert "l1 of D4 (4-8 Hz), F3" in capsys.readouterr().out


def test_a_jupyter_kernel_shows_a_run_and_one_progress_bar(finished, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    cells = [
        f"import szdl; szdl.open_run({str(finished.folder)!r})",
        "import time\nfrom szdl.progress import track\nfor _ in track(range(70), 'Folds'): time.sleep(0.01)",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    client, shown = NotebookClient(notebook, kernel_name="python3", timeout=600), []
    process = client.process_message
    client.process_message = lambda message, *rest: (
        shown.append(message["content"]) or process(message, *rest)
    )
    run, bars = (cell.outputs for cell in client.execute().cells)
    assert str(finished.headline) in run[-1].data["text/html"]
    assert any("<progress" in str(content.get("data")) for content in shown)
    assert [output.data["text/html"] for output in bars] == [""]
