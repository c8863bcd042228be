"""What explain finds in a cohort whose one difference is known."""

import numpy as np
import polars as pl
import pytest
import torch

from szdl.data.cohort import Cohort
from szdl.evaluation.inference import explain as explaining
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.splits import Protocol
from szdl.frontends import Steady
from szdl.models.families import descriptors
from szdl.models.families.descriptor_tensors import described
from szdl.models.families.invariant import Invariant


def planted(labels, strengths, **settings):
    """Noise in four channels, with alpha of each subject's strength at the third."""
    random, count = np.random.default_rng(0), 2 * len(labels)
    signals = random.normal(0, 10, (count, 4, 256))
    alpha = np.sin(2 * np.pi * 10 * np.arange(256) / 128 + random.uniform(0, 7, (count, 1)))
    signals[:, 2] += np.repeat(strengths, 2)[:, None] * alpha
    names = np.repeat([f"s{number:02}" for number in range(len(labels))], 2)
    table = pl.DataFrame({"subject": names, "label": np.repeat(labels, 2), "recording": names})
    table = table.with_columns(onset=2.0 * (pl.int_range(count) % 2), condition=pl.lit(""))
    return Cohort(signals.astype(np.float32), table, 128, ["Fz", "Cz", "Pz", "Oz"], **settings)


@pytest.mark.parametrize("fmax", [45, 20, 12.5])
@pytest.mark.parametrize("block", descriptors.BLOCKS)
def test_the_descriptors_as_tensors_have_the_models_values(cohort, block, fmax):
    signals, steady = np.array(cohort.signals[:4]), Steady(sfreq=cohort.sfreq, fmax=fmax)
    signals[1] = 0
    records = descriptors.audible(descriptors.statistics(signals, steady, [block]))
    found = described(torch.from_numpy(signals), steady, [block])
    np.testing.assert_allclose(found, descriptors.describe(records, [block])[block], atol=1e-3)


def test_on_many_channels_one_gradient_finds_what_levelling_each_in_turn_does(monkeypatch):
    labels = np.arange(18) % 2
    cohort = planted(labels, 3 + 9 * labels)
    run = cross_validate(Invariant(blocks=["spectrum", "coupling", "lag"]), cohort, "run", Protocol(folds=2))
    monkeypatch.setattr(explaining, "_MOST_CHANNELS_IN_TURN", 3)
    quick, exact = explaining.explain(run, cohort), explaining.explain(run, cohort, exact=True)
    assert (quick["method"], exact["method"]) == ("one gradient", "in turn")
    for found in (quick, exact):
        assert (found["ranking"][0]["channel"], found["ranking"][0]["band"]) == ("Pz", "alpha")
    difference = np.subtract(quick["importance"], exact["importance"])
    assert np.linalg.norm(difference) < 0.25 * np.linalg.norm(exact["importance"])
