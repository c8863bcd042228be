"""The invariant time-frequency networks."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import scipy.linalg
import scipy.signal
import torch
from torch.export.passes import move_to_device_pass

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError
from szdl.evaluation.inference.explain import explain
from szdl.evaluation.inference.export import export
from szdl.evaluation.runs.run import Run
from szdl.frontends.correlation import compute_log_correlation
from szdl.models.families.bags import split_into_bags
from szdl.specs import call_with_accepted
from tests.models.tiny import make_model

NAMES = ["spwvd_invariant", "stft_invariant", "cwt_invariant"]
SFREQ = 250


def recording(seed, delay=0, seconds=8, channels=4):
    """Noise below 40 Hz, with a source that reaches each channel ``delay`` samples after the last."""
    band = scipy.signal.butter(8, [1, 40], "bandpass", fs=SFREQ, output="sos")
    noise = np.random.default_rng(seed).standard_normal((channels + 1, seconds * SFREQ))
    source, *own = 20 * scipy.signal.sosfilt(band, noise)
    return np.array([x + np.roll(source, delay * index) for index, x in enumerate(own)])


def cohort_of(signals, sfreq=SFREQ, seconds=2):
    length = round(seconds * sfreq)
    cut = [
        np.stack(np.split(x[:, : x.shape[1] // length * length], x.shape[1] // length, 1)) for x in signals
    ]
    own = np.repeat(np.arange(len(cut)), [len(segments) for segments in cut])
    names = [f"s{index:02}" for index in own]
    table = pl.DataFrame({"subject": names, "label": own % 2, "recording": names})
    channels = [f"E{index}" for index in range(len(signals[0]))]
    table = table.with_columns(onset=0.0, condition=pl.lit(""))
    return Cohort(np.concatenate(cut).astype(np.float32), table, sfreq, channels)


def fitted(name, cohort, epochs=8):
    model = make_model(f"model={name} model.bag_seconds=8 trainer.max_epochs={epochs}")
    model.fit(cohort, np.arange(len(cohort)))
    return model


def probabilities(model, cohort):
    return model.predict(cohort, np.arange(len(cohort)))


@pytest.fixture(scope="module", params=[pytest.param(name, marks=pytest.mark.slow) for name in NAMES])
def model(request):
    """Its groups have the same spectra, and differ in which channels lead."""
    return fitted(request.param, cohort_of([recording(seed, 3 - 6 * (seed % 2)) for seed in range(16)]))


def test_it_learns_which_channel_leads(model):
    unseen = cohort_of([recording(seed, 3 - 6 * (seed % 2)) for seed in range(100, 110)])
    found = probabilities(model, unseen)
    assert found[unseen.labels == 1].min() > found[unseen.labels == 0].max()


@pytest.mark.parametrize("change", ["gain", "reference", "offsets", "drift", "mains", "rate"])
def test_the_amplifier_does_not_move_a_probability(model, change):
    signals, time = np.array([recording(seed) for seed in range(200, 204)]), np.arange(8 * SFREQ) / SFREQ
    each = np.random.default_rng(0).uniform(-1, 1, (4, 4, 1))
    changed = {
        "gain": signals / 12,
        "reference": signals - signals[:, 2:3],
        "offsets": signals + 20_000 * each,
        "drift": signals + 2000 * np.sin(2 * np.pi * 0.03 * time + 3 * each),
        "mains": signals + 100 * each * np.sin(2 * np.pi * 50 * time + each),
        "rate": scipy.signal.resample_poly(signals, 2, 1, axis=-1),
    }[change]
    before = probabilities(model, cohort_of(signals))
    if change == "rate":  # The same weights, behind a front-end for the other rate.
        state, model = model.detector.state_dict(), model.clone()
        model._build_detector(cohort_of(changed, 500).geometry, 0)
        model.detector.eval().load_state_dict(state)
    after = probabilities(model, cohort_of(changed, 500 if change == "rate" else SFREQ))
    assert np.abs(before - 0.5).min() < 0.3  # Not hidden by saturation.
    np.testing.assert_allclose(after, before, atol=0.03)


def test_a_probability_rests_on_the_rows_that_are_asked_for_alone(model):
    cohort, rows = cohort_of([recording(0), recording(1)]), np.array([5, 0, 2, 4])
    others = np.array(cohort.signals)
    others[[1, 3, 6, 7]] = others[[6, 7, 1, 3]]
    found = model.predict(cohort, rows)
    np.testing.assert_array_equal(found, model.predict(replace(cohort, signals=others), rows))
    assert found[0] == found[3] != found[1] == found[2]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("sfreq", "seconds", "channels"), [(20, 5, 3), (64, 0.5, 2), (173.61, 1, 3), (1000, 8, 2)]
)
def test_any_rate_montage_and_segment_length_gives_finite_images(name, sfreq, seconds, channels):
    length = round(sfreq * seconds)
    frontend = call_with_accepted(make_model(f"model={name}").frontend, sfreq=sfreq, n_samples=length)
    bags = torch.randn(2, 3, channels, length, generator=torch.Generator().manual_seed(0))
    bags[1] = 0
    images = frontend(bags)
    assert images.isfinite().all()
    assert images.shape[1] == sum(map(np.prod, frontend.get_image_shapes(3, channels, length).values()))


@pytest.mark.parametrize(
    ("cohort", "message"),
    [
        (lambda: cohort_of([recording(0, channels=1)]), "2 channels or more"),
        (lambda: cohort_of([recording(0)], sfreq=16), "18 Hz or more"),
        (lambda: cohort_of([recording(0)], seconds=0.2), "segments of 0.5 s or more"),
        (lambda: cohort_of([recording(0), recording(1, seconds=2)]), "4 s or more.*s01"),
    ],
)
def test_unusable_data_are_refused_with_the_requirement(cohort, message):
    with pytest.raises(SzdlError, match=message):
        make_model("model=stft_invariant").prepare(cohort())


def test_bags_are_equally_long_and_leave_nothing_out():
    for count in range(1, 20):
        bags = np.array(split_into_bags(np.arange(count), 6))
        assert bags.shape == (-(-count // 6), 6)
        assert set(bags.flat) == set(range(count))


def test_the_matrix_logarithm_is_scipys_and_has_a_gradient_where_eigenvalues_coincide():
    series = torch.randn(5, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    unit = (series / series.norm(dim=1, keepdim=True)).numpy()
    expected = scipy.linalg.logm(unit @ unit.conj().T + 0.01 * np.eye(5))
    np.testing.assert_allclose(compute_log_correlation(series @ series.mH), expected, atol=1e-8)
    assert torch.autograd.gradcheck(lambda x: compute_log_correlation(x @ x.mH), series.requires_grad_())


@pytest.mark.slow
def test_a_run_is_explained_and_exported(trained, tmp_path):
    run = Run(trained("model=stft_invariant model.bag_seconds=8 data.subjects=8 data.montage=[Fz,Cz,O1]"))
    cohort = run.cohort()
    explanation = explain(run, cohort)
    assert explanation["segments"] == len(cohort)
    assert np.isfinite(explanation["importance"]).all()
    assert np.abs(explanation["importance"]).max() > 0

    export(run, tmp_path / "model.pt2")
    extra, rows = {"szdl.json": ""}, np.arange(4)
    moved = move_to_device_pass(torch.export.load(tmp_path / "model.pt2"), "meta")
    assert moved.module()(*moved.example_inputs[0]).device.type == "meta"
    program = torch.export.load(tmp_path / "model.pt2", extra_files=extra).module()
    assert json.loads(extra["szdl.json"])["bag_size"] == 4
    expected = np.mean([model.predict(cohort, rows) for model in run.fold_models()], 0)
    np.testing.assert_allclose(program(torch.tensor(cohort.signals[rows])).detach(), expected, atol=1e-3)
