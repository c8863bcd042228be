"""The manual's commands and examples run at small size, and give the output that the manual describes."""

import re
import shlex
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from szdl.data.store.spreadsheet import read_csv
from szdl.data.study_file import read_study_file
from szdl.evaluation.runs.run import Run
from szdl.jobs.compose import compose_config
from tests.recipes import ROOT, assert_builds
from tests.writers import (
    simulated,
    write_bids,
    write_cohort,
    write_edf,
    write_eea,
    write_kaggle,
    write_warsaw,
)

PAGES = [
    "README.md",
    "CONTRIBUTING.md",
    *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md")),
]
# These start processes, and tests/cli/test_clusters.py runs them.
ELSEWHERE = ("trainer=ddp", "hydra/launcher=")
# For each command, patterns that its output must contain.
OUTPUTS = {
    "audit": ["permutation", "segments"],
    "cache": ["cohorts|features|empty|Freed|Removed"],
    "collect": [r"[01]\.\d\d"],
    "compare": ["fusion|spwvd_cnn", "l1_subspace_knn|band_forest", r"[+-][01]\.\d\d"],
    "explain": ["delta|theta|alpha|beta|gamma"],
    "export": [r"model\.pt2"],
    "figures": [r"figures\.html"],
    "inspect": ["controls", "patients", "128"],
    "predict": [r"\.(edf|eea)", r"[01]\.\d\d", "not a diagnostic device"],
    "preview": [r"_before\.png", r"inputs\.npz"],
    "reproduce": ["levels|spwvd"],
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, new = tmp_path_factory.mktemp("files"), simulated(13)
    write_edf(folder / "new.edf", new.signal, new.channels)
    write_cohort(folder / "lab", [f"{['controls', 'patients'][n % 2]}/s{n}.edf" for n in range(8)])
    write_bids(folder / "bids", [(f"0{n}", n % 2, simulated(n).signal, new.channels) for n in range(8)])
    write_kaggle(folder / "data/kaggle")
    write_warsaw(folder / "data/warsaw", seconds=27)
    for n in range(8):
        signal = simulated(n, seconds=120).signal
        write_eea(folder / f"data/moscow/{['norm', 'sch'][n % 2]}/{n}.eea", signal)
    write_eea(folder / "data/moscow/sch/022w1.eea", simulated(9, seconds=120).signal)
    return folder


def shrink(arguments):
    """Every value of a sweep must build; its first then trains, on two folds."""
    flags = [argument for argument in arguments if "=" not in argument]
    overrides = OverridesParser.create().parse_overrides(
        [argument for argument in arguments if "=" in argument]
    )
    fixed = [override.input_line for override in overrides if not override.is_sweep_override()]
    swept = {
        override.key_or_group: list(override.sweep_string_iterator())
        for override in overrides
        if override.is_discrete_sweep()
    }
    if flags[-1:] == ["my_configs"]:
        return [*arguments, "cv.folds=2"]
    first = [f"{key}={values[0]}" for key, values in swept.items()]
    single = [argument for argument in fixed + first if not argument.startswith("hydra")]
    for key, values in swept.items():
        for value in values:
            assert_builds(compose_config([*single, f"{key}={value}"]))

    config = compose_config(single)
    small = ["cv.folds=2", "trainer.max_epochs=1"]
    small += ["cv.fold=0,1"] * ("cv.fold" in swept)
    small += [override.input_line for override in overrides if override.is_interval_sweep()]
    small += ["hydra.sweeper.n_trials=2"] * ("hydra/sweeper=optuna" in arguments)
    if "size" in config["model"].get("frontend", {}):
        small.append(f"model.frontend.size={64 if 'weights' in config['model']['network'] else 32}")
    if config["data"]["name"] == "demo" and not config.get("published"):
        small += ["data.subjects=14", "data.seconds=10"]
    small += ["model.network.weights=null"] * ("weights" in config["model"].get("network", {}))
    small += ["classifier.trials=2"] * bool(config.get("classifier"))
    small += ["+classifier.params.n_trees=3"] * (config["model"]["name"] == "slbp_logitboost")
    if config["data"].get("root", "") is None:
        small.append(f"data.root=data/{config['data']['name']}")
    settings = {argument.partition("=")[0]: argument for argument in fixed + first + small}
    return [*flags, *settings.values()]


def check_training(arguments, szdl):
    """A single run must print the score that it stored, and a sweep must write its table."""
    arguments = shrink(arguments)
    if any(argument.startswith(ELSEWHERE) for argument in arguments):
        single = [argument for argument in arguments if not re.match("-m|cv.fold=", argument)]
        assert "_target_: szdl." in szdl(shlex.join(["train", *single, "--cfg", "all"])).out
        return
    output = szdl(shlex.join(["train", *arguments])).text
    if "-m" in arguments:
        [folder] = [
            argument.partition("=")[2] for argument in arguments if argument.startswith("output_dir=")
        ]
        table = read_csv(Path(folder, "summary.csv"))
        scores = table["inner_score" if "hydra/sweeper=optuna" in arguments else "headline"]
        assert len(scores) > 0 and all(0 <= score <= 1 for score in scores)
    else:
        report = Path(re.search(r"(\S+report\.html)", output)[1])
        assert report.is_file()
        assert f"{Run(report.parent).headline.value:.3f}" in output


def check_command(line, szdl):
    line = re.sub(r"^(python train\.py|scripts/run\.sh)", "szdl train", line)
    program, *arguments = shlex.split(line, comments=True) or [None]
    if program != "szdl":
        assert program in (None, "export", "source", "scripts/test.sh"), line
    elif arguments[0] == "train":
        check_training(arguments[1:], szdl)
    else:
        arguments += ["cv.folds=2"] if arguments[0] == "preview" else []
        output = szdl(re.sub(r"--permutations \d+", "--permutations 1", shlex.join(arguments))).text
        patterns = [r"\d"] if "--estimate" in arguments else OUTPUTS[arguments[0]]
        assert [pattern for pattern in patterns if not re.search(pattern, output)] == [], output


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_what_a_page_shows_runs(page, files, szdl, monkeypatch, capsys):
    for path in files.iterdir():
        Path(path.name).symlink_to(path)
    monkeypatch.syspath_prepend(Path.cwd())
    text = (ROOT / page).read_text()
    for language, block in re.findall(r"^```(sh|python|yaml)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if name := re.search(r"^# (\S+\.(py|yaml))$", block, re.MULTILINE):
            Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
            if Path(name[1]).name == "szdl.yaml":  # It describes another folder than the shared one.
                Path("example.yaml").write_text(block)
                assert read_study_file("example.yaml")["data"]
            else:
                Path(name[1]).write_text(block)
        elif language == "yaml":  # A block without a file name is a part of a study file.
            Path("part.yaml").write_text(block)
            assert read_study_file("part.yaml")["data"]
        elif language == "python":
            capsys.readouterr()
            exec(block, {})
            assert "print(" not in block or re.search(r"\d", capsys.readouterr().out), block
        else:
            for line in block.replace("\\\n", "").splitlines():
                check_command(line, szdl)


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", (ROOT / page).read_text()):
        path, _, anchor = target.partition("#")
        linked = (ROOT / page).parent / path if path else ROOT / page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            assert anchor in anchors, target
