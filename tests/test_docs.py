"""The manual's commands and examples, run page by page at small size."""

import re
import shlex
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from szdl.cli.compose import configuration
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

PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]
# tests/api/test_examples.py runs their Python, in one namespace.
NOTEBOOKS = ("docs/python.md", "docs/api.md")
# These start processes, and tests/cli/test_clusters.py runs them.
ELSEWHERE = ("trainer=ddp", "hydra/launcher=")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    home, new = tmp_path_factory.mktemp("files"), simulated(13)
    write_edf(home / "new.edf", new.signal, new.channels)
    write_cohort(home / "lab", [f"{['controls', 'patients'][n % 2]}/s{n}.edf" for n in range(8)])
    write_bids(home / "bids", [(f"0{n}", n % 2, simulated(n).signal, new.channels) for n in range(8)])
    write_kaggle(home / "data/kaggle")
    write_warsaw(home / "data/warsaw", seconds=27)
    for n in range(8):
        signal = simulated(n, seconds=120).signal
        write_eea(home / f"data/moscow/{['norm', 'sch'][n % 2]}/{n}.eea", signal)
    return home


def shrunk(words):
    """Every value of a sweep must build; its first then trains, on two folds."""
    flags = [word for word in words if "=" not in word]
    overrides = OverridesParser.create().parse_overrides([word for word in words if "=" in word])
    fixed = [override.input_line for override in overrides if not override.is_sweep_override()]
    swept = {
        override.key_or_group: list(override.sweep_string_iterator())
        for override in overrides
        if override.is_discrete_sweep()
    }
    if flags[-1:] == ["my_configs"]:
        return [*words, "cv.folds=2"]
    first = [f"{key}={values[0]}" for key, values in swept.items()]
    own = [word for word in fixed + first if not word.startswith("hydra")]
    for key, values in swept.items():
        for value in values:
            assert_builds(configuration([*own, f"{key}={value}"]))

    config = configuration(own)
    small = ["cv.folds=2", "trainer.max_epochs=1"]
    small += ["cv.fold=0,1"] * ("cv.fold" in swept)
    small += [override.input_line for override in overrides if override.is_interval_sweep()]
    small += ["hydra.sweeper.n_trials=2"] * ("hydra/sweeper=optuna" in words)
    small += ["model.frontend.size=64"] * ("size" in config["model"].get("frontend", {}))
    small += ["model.network.weights=null"] * ("weights" in config["model"].get("network", {}))
    small += ["classifier.trials=2"] * bool(config.get("classifier"))
    small += ["+classifier.params.n_trees=3"] * (config["model"]["name"] == "slbp_logitboost")
    if config["data"].get("root", "") is None:
        small.append(f"data.root=data/{config['data']['name']}")
    settings = {word.partition("=")[0]: word for word in fixed + first + small}
    return [*flags, *settings.values()]


@pytest.mark.parametrize("page", PAGES)
def test_what_a_page_shows_runs(page, files, szdl, monkeypatch):
    for path in files.iterdir():
        Path(path.name).symlink_to(path)
    monkeypatch.syspath_prepend(Path.cwd())
    text = (ROOT / page).read_text()
    for language, block in re.findall(r"^```(sh|python|yaml)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if name := re.search(r"^# (\S+\.(py|yaml))$", block, re.MULTILINE):
            Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(name[1]).write_text(block)
        elif language == "python":
            if page not in NOTEBOOKS:
                exec(block, {})
        else:
            for line in block.replace("\\\n", "").splitlines():
                line = re.sub(r"^(python train\.py|scripts/run\.sh)", "szdl train", line)
                words = shlex.split(line, comments=True)
                if words[:2] == ["szdl", "train"]:
                    only_composed = ["--cfg", "all"] * any(word.startswith(ELSEWHERE) for word in words)
                    own = [
                        word
                        for word in shrunk(words[2:])
                        if not (only_composed and re.match("-m|cv.fold=", word))
                    ]
                    szdl(shlex.join(["train", *own, *only_composed]))
                elif words[:1] == ["szdl"]:
                    szdl(shlex.join(words[1:]).replace("--permutations 19", "--permutations 1"))
                else:
                    assert words[:1] in ([], ["export"], ["source"], ["scripts/test.sh"]), line
    for target in re.findall(r"\]\((?!http)([^)]+)\)", text):
        path, _, anchor = target.partition("#")
        linked = (ROOT / page).parent / path if path else ROOT / page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
