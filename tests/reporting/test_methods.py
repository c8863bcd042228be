"""The methods state every setting that changes the results, and only what was really done."""

import copy
import json

import pytest
import torch

from szdl.evaluation.runs.splits import Protocol
from szdl.reporting.methods import compose_methods_paragraph
from szdl.reporting.references import REFERENCES
from szdl.specs import TARGET, to_spec
from tests.recipes import FAMILIES, ROOT, model_of

STORED = ROOT / "tests/fixtures/format3"
OTHER_CHOICES = {
    "schedule": "cosine",
    "planes": "mean",
    "scaling": "image",
    "combine": "best",
    "tune": "grid",
    "method": "ttest",
    "subjects": "all",
    "optimizer": {TARGET: "torch.optim.SGD"},
    "scheduler": {TARGET: "torch.optim.lr_scheduler.StepLR", "step_size": 2},
    "loss": {TARGET: "torch.nn.NLLLoss"},
    "params": {"C": 3},
    "blocks": ["spectrum"],
    "colour": "viridis",
}
# These have no effect with the other settings of the recipes.
INERT = {
    "image": {"head_learning_rate", "stripes"},
    "tuned": set(),
    "invariant": set(),
    "bags": set(),
    "forest": set(),
}


def read_record(name="network"):
    return json.loads((STORED / name / "run.json").read_text())


def describe(record):
    return compose_methods_paragraph(record, {})


def vary(spec):
    """Yield the key of each setting, at any depth, with a copy of the spec in which it has another value."""
    for key, value in spec.items():
        if key == TARGET:
            continue
        if key in OTHER_CHOICES and OTHER_CHOICES[key] != value:
            yield key, spec | {key: OTHER_CHOICES[key]}
        elif isinstance(value, dict):
            yield from ((name, spec | {key: changed}) for name, changed in vary(value))
        elif isinstance(value, bool):
            yield key, spec | {key: not value}
        elif isinstance(value, int | float):
            yield key, spec | {key: 2 * value or 0.25}
        else:
            yield key, spec | {key: 3 if value is None else f"{value}2"}


@pytest.mark.parametrize("family", INERT)
def test_each_setting_of_a_model_changes_the_methods(family):
    record = read_record() | {"model": to_spec(model_of(FAMILIES[family]))}
    text = describe(record)
    silent = {key for key, spec in vary(record["model"]) if describe(record | {"model": spec}) == text}
    assert silent == INERT[family]


@pytest.mark.parametrize("part", ["model", "preprocessing", "study", "dataset"])
def test_a_setting_that_is_added_later_is_listed_even_if_it_is_false(part):
    record = read_record()
    record[part]["future_switch"] = False
    assert "future_switch=false" in describe(record)


def test_each_setting_of_the_data_and_the_design_changes_the_methods():
    base = read_record()
    base["preprocessing"] |= {"highpass": 1, "ica": True, "events": ["a"]}
    changes = {
        "preprocessing": {
            "reference": "average", "notch": 50, "highpass": 2, "lowpass": 30, "filter_order": 2,
            "overlap": 0.5, "events": ["b"], "event_start": -0.2, "reject": 100, "reject_flat": 1,
            "scale": "segment", "spans": ["closed"], "line_noise": 60, "find_bad_channels": True,
            "ica": ["eye"], "ica_threshold": 0.9, "autoreject": True,
        },
        "cohort": {"channels": ["Fz"], "sfreq": 64.0, "n_samples": 512},
        "protocol": {
            "name": "loso", "folds": 3, "repeats": 2, "balance": True, "inner_folds": 3, "rebalance": False,
        },
        "study": {"together": ["twin"], "families": False, "site": None, "namesakes": "same"},
        "dataset": {"effect": 3, "seed": 4},
    }  # fmt: skip
    assert set(base["preprocessing"]) - set(changes["preprocessing"]) == {
        TARGET,
        "channels",
        "sfreq",
        "segment_seconds",
    }
    assert set(vars(Protocol())) - set(changes["protocol"]) == {"test_fraction"}
    records = [base, base | {"seed": 1}]
    for fraction in (0.2, 0.25, 0.254):
        records.append(base | {"protocol": base["protocol"] | {"name": "holdout", "test_fraction": fraction}})
    for part, settings in changes.items():
        records += [base | {part: base[part] | {key: value}} for key, value in settings.items()]
    assert len(set(map(describe, records))) == len(records)


def test_a_one_cycle_schedule_is_described_by_the_rates_that_torch_uses():
    record = read_record()
    record["model"] |= {
        "learning_rate": 0.00123,
        "optimizer": {TARGET: "torch.optim.SGD", "momentum": 0.9, "weight_decay": 0.07},
        "scheduler": {TARGET: "torch.optim.lr_scheduler.OneCycleLR", "max_lr": 0.05},
    }
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=0.00123, momentum=0.9)
    torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=0.05, total_steps=10)
    rates, text = optimizer.param_groups[0], describe(record)
    assert f"from {rates['lr']:g} to 0.05 and then falls to {rates['min_lr']:g}" in text
    assert "SGD optimiser (momentum=0.9) with a weight decay of 0.07" in text
    assert not any(unused in text for unused in ["0.00123", "AdamW", "cosine"])


def test_the_adjustment_and_the_rebalancing_are_stated_only_where_they_apply():
    adjusted, plain = read_record("adjusted"), read_record()
    assert all(
        f"{name}" in describe(adjusted).partition("adjusted for")[2]
        for name in adjusted["design"]["adjusted"]
    )
    leave_one_out = copy.deepcopy(plain)
    leave_one_out["protocol"]["name"] = "loso"
    assert "The folds were rebalanced" in describe(leave_one_out)
    assert "The folds were rebalanced" not in describe(plain)
    assert "adjusted" not in describe(plain)


def test_each_reference_starts_with_the_first_author_of_its_label():
    assert all(text.split()[0] == label.split()[0] for label, text in REFERENCES.items())
