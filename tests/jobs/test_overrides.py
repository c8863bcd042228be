"""Names and paths reach the configuration as they were typed."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from szdl.cli.arguments import build_parser
from szdl.jobs.compose import compose_config
from szdl.jobs.overrides import to_hydra_arguments
from tests.fixtures.make_format1 import leaves

TYPED = {
    "data.exclude=[1_2,007,1.10,1e3,12,true]": ["1_2", "007", "1.10", "1e3", "12", "true"],
    "output_dir=2024_01": "2024_01",
    "data.root=R&D #2/it's (new), final": "R&D #2/it's (new), final",
    "data.labels=[old] table.csv": "[old] table.csv",
    "data.controls=[здоровые, 対照]": ["здоровые", "対照"],
    "data.patients=['a, b',first episode (FEP)]": ["a, b", "first episode (FEP)"],
    "data.ignore_groups=a,b": ["a", "b"],
    r"data.subject_from=-(s\d+)": r"-(s\d+)",
    "data.events=[Stimulus/S  1,11]": ["Stimulus/S  1", "11"],
    "data.label_column='dx (DSM)'": "dx (DSM)",
    "data.subject_column=null": None,
    "logger.entity=${model.name}": "spwvd_cnn",
}


def test_names_and_paths_stay_as_typed():
    config = leaves(compose_config(["data=folder", *TYPED]))
    assert {typed: config[typed.partition("=")[0]] for typed in TYPED} == TYPED


@given(st.text("aZ09_-. &#()[]=:;@!é я,", min_size=1, max_size=12).filter(lambda text: text != "null"))
def test_any_folder_name_survives_hydras_grammar(name):
    from hydra.core.override_parser.overrides_parser import OverridesParser

    [override] = OverridesParser.create().parse_overrides(to_hydra_arguments([f"data.root={name}"]))
    assert override.value() == name


def test_a_sweep_parts_choices_at_commas_unless_the_path_exists():
    Path("Smith, J").mkdir()
    typed = ["-m", "data.root=lab 1 (a),2024_01", "data.channels=[Cz],[Pz,1_2]", "data.labels=Smith, J"]
    assert to_hydra_arguments(typed)[1:] == [
        "data.root='lab 1 (a)','2024_01'",
        "data.channels=[Cz],[Pz,'1_2']",
        "data.labels='Smith, J'",
    ]


@pytest.mark.parametrize(
    ("dashed", "plain"),
    [
        ("--seed=1", "seed=1"),
        ("--model.patience=None", "model.patience=null"),
        ("--trainer.gradient_clip_val=1", "trainer.gradient_clip_val=1"),
        ("--data.channels=['Cz', 'Fz']", "data.channels=['Cz','Fz']"),
    ],
)
def test_two_dashes_before_a_key_change_nothing(dashed, plain):
    assert to_hydra_arguments([dashed, "--cfg=job"]) == [*to_hydra_arguments([plain]), "--cfg=job"]


@pytest.mark.parametrize(
    ("typed", "passed"),
    [
        ("seed=1 -m fmax=30,40", "seed=1 fmax=30,40 -m"),
        ("seed=1 --cfg job fmax=30 --resolve ~logger", "seed=1 fmax=30 ~logger --cfg job --resolve"),
        ("seed=1 -cd a=b fmax=30 --package=model", "seed=1 fmax=30 -cd a=b --package=model"),
        ("--info seed=1 --fmax=30", "--info all seed=1 fmax=30"),
        ("seed=1 --info defaults fmax=30", "seed=1 fmax=30 --info defaults"),
        ("data.root=a,b --multi seed=1", "data.root=a,b seed=1 --multi"),
    ],
)
def test_flags_may_stand_anywhere_among_the_overrides(typed, passed):
    assert to_hydra_arguments(typed.split()) == passed.split()


def test_every_command_takes_flags_between_its_arguments(szdl):
    assert "seed: 7" in szdl("train model=fusion --cfg job seed=7").out
    assert build_parser().parse_args(["compare", "a", "--output", "x", "b"]).runs == ["a", "b"]
    assert build_parser().parse_args(["predict", "run", "a", "--csv", "b"]).files == ["a", "b"]
    assert build_parser().parse_args(["cache", "clear", "a", "b"]).names == ["a", "b"]
