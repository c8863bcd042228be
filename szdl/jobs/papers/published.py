"""Which published figure, if any, a configuration is the run of."""

import re
from collections.abc import Mapping
from typing import Any

from szdl.jobs.compose import configuration
from szdl.jobs.overrides import key_of, value_of
from szdl.jobs.papers.paper import Cell, Paper, paper_named
from szdl.jobs.settings import leaves, settings_of, typed

Config = Mapping[str, Any]

# Another draw of the same protocol, a part of it, another copy of the data, or other arithmetic.
_SAME_RUN = re.compile(
    r"seed|cv\.(repeats|fold|inner_folds|jobs)|data\.(root|url|verify|drop_downloads)"
    r"|trainer\.(precision|deterministic|accelerator|devices)|model\.compile|logger(\..*)?"
)


def published_figure(config: Config) -> dict[str, Any] | None:
    """The paper's accuracy, if one of its cells has every setting of this configuration."""
    published = config.get("published")
    if not published or "experiment" not in published:
        return _from_own_tables(config) if published else None
    paper, own = paper_named(published["experiment"]), _comparable(config)
    if own.get("data") != paper.cohort:
        return None
    for cell in paper.cells:
        named = [*paper.defaults, *cell.settings]
        stated = {key_of(word): _plain(value_of(word)) for word in named}
        if "accuracy" not in cell.published or any(own.get(key, "null") != stated[key] for key in stated):
            continue
        protocol = cell.table.protocol or paper.protocol
        if differences(config, paper, cell):
            if not paper.as_written or differences(config, paper, cell, as_written=False):
                continue
            protocol += f", and with {paper.as_written_words}, unlike this run"
        return {"paper": paper.title, "protocol": protocol, "accuracy": cell.published["accuracy"] / 100}
    return None


def differences(config: Config, paper: Paper, cell: Cell, *, as_written: bool = True) -> list[str]:
    """The keys in which a configuration is not that of ``cell``."""
    own, papers = (
        _comparable(config),
        _comparable(configuration(paper.overrides(cell, as_written=as_written))),
    )
    return [key for key in own | papers if own.get(key) != papers.get(key)]


def changes_the_run(override: str) -> bool:
    return not _SAME_RUN.fullmatch(key_of(override))


def _comparable(config: Config) -> dict[str, str]:
    settings = settings_of(config)
    if settings.get("model.network.weights"):  # A file is how a machine without a network gets them.
        settings["model.network.weights"] = "pretrained"
    return {key: _plain(typed(value)) for key, value in settings.items() if not _SAME_RUN.fullmatch(key)}


def _plain(text: str) -> str:
    """``Cz`` and ``[cz]`` are one value, and so are 15 and 15.0."""
    return text.strip("[]").removesuffix(".0").lower()


def _from_own_tables(config: Config) -> dict[str, Any] | None:
    """A user's experiment may hold ``published.tables``, each with its accuracies ``by`` some keys."""
    published, flat = config["published"], leaves(config)
    more_cohorts = any(re.fullmatch(r"test_data|data\d+", key) and own for key, own in config.items())
    if published["data"] != config["data"]["name"] or more_cohorts:
        return None

    def word(path: str) -> str:
        value = flat.get(path)
        if isinstance(value, list):
            return ",".join(map(str, value))
        return str(value).rpartition("szdl.frontends.")[2]

    for table in published.get("tables", []):
        if all(word(path).lower() == str(value).lower() for path, value in table.get("when", {}).items()):
            accuracy = table["accuracy"].get(" ".join(map(word, table["by"])))
            if accuracy is not None:
                protocol = table.get("protocol", published["protocol"])
                return {"paper": published["paper"], "protocol": protocol, "accuracy": accuracy / 100}
    return None
