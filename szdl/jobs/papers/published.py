"""Finds the accuracy that a paper reports for a configuration, so that it can be shown next to the run's."""

import functools
import re
from collections.abc import Mapping
from typing import Any

from omegaconf import OmegaConf

from szdl._compat import current_name
from szdl.jobs.compose import CONFIGS, compose_config
from szdl.jobs.overrides import get_override_key, parse_overrides
from szdl.jobs.papers.paper import Cell, Paper, load_paper
from szdl.jobs.settings import Settings, extract_settings, flatten_config, format_override_value
from szdl.specs import TARGET

# A run that differs from the paper's only in these keys is still the same experiment. They choose another
# random split, a part of the run, another copy of the data, or other hardware and arithmetic.
_INCIDENTAL_KEYS = re.compile(
    r"seed|cv\.(repeats|fold|inner_folds|jobs)|data\.(root|url|verify|drop_downloads)"
    r"|trainer\.(precision|deterministic|accelerator|devices)|model\.compile|logger(\..*)?"
)


def find_published_accuracy(config: Mapping[str, Any]) -> dict[str, Any] | None:
    """Find the published accuracy for exactly this configuration.

    If the configuration uses a built-in paper's ``experiment``, all its settings must match an experiment in
    that paper. For a user's own experiment, or if ``published.tables`` was changed, the accuracy is looked up
    in ``published.tables`` instead.

    Args:
        config: A resolved configuration.

    Returns:
        The ``paper``, its ``protocol`` and its ``accuracy`` from 0 to 1, or None if nothing matches.
    """
    published = config.get("published")
    if not published:
        return None
    if "experiment" not in published:
        return _look_up_in_config_tables(config)
    paper = load_paper(published["experiment"])
    if "tables" in published and published["tables"] != _read_default_tables(paper.name):
        return _look_up_in_config_tables(config)
    return _look_up_in_paper(config, paper)


def find_differences_from_paper(
    config: Mapping[str, Any], paper: Paper, cell: Cell, *, as_written: bool = True
) -> list[str]:
    """Compare a configuration with that of a cell in a paper's table.

    Args:
        config: A resolved configuration.
        paper: The paper.
        cell: The cell to compare with.
        as_written: Whether to compare with what the paper states, or with the experiment's defaults.

    Returns:
        The keys whose values differ. Incidental ones, such as the seed, are ignored.
    """
    settings = _extract_comparable_settings(config)
    paper_settings = _compose_comparable_settings(*paper.make_overrides(cell, as_written=as_written))
    return [key for key in settings | paper_settings if settings.get(key) != paper_settings.get(key)]


def changes_experiment(override: str) -> bool:
    """Tell whether an override makes a run a different experiment. The seed, for example, does not."""
    return not _INCIDENTAL_KEYS.fullmatch(get_override_key(override))


def _look_up_in_paper(config: Mapping[str, Any], paper: Paper) -> dict[str, Any] | None:
    """Return the accuracy of the paper's first experiment that matches the configuration, or None."""
    settings = _extract_comparable_settings(config)
    if settings.get("data") != paper.cohort:
        return None
    for cell in paper.cells:
        # Composing a cell's configuration is slow, so its own few settings are compared first.
        required = parse_overrides([*paper.defaults, *cell.settings])
        is_candidate = all(settings.get(key, "null") == _simplify(value) for key, value in required.items())
        if "accuracy" not in cell.published or not is_candidate:
            continue
        protocol = cell.table.protocol or paper.protocol
        if find_differences_from_paper(config, paper, cell):
            if not paper.as_written or find_differences_from_paper(config, paper, cell, as_written=False):
                continue
            protocol += f", and with {paper.as_written_words}, unlike this run"
        return {"paper": paper.title, "protocol": protocol, "accuracy": cell.published["accuracy"] / 100}
    return None


def _extract_comparable_settings(config: Mapping[str, Any]) -> dict[str, str]:
    """Return the settings that define the experiment, as simplified text."""
    settings = extract_settings(config)
    if settings.get("model.network.weights"):  # An offline machine loads the same weights from a file.
        settings["model.network.weights"] = "pretrained"
    return {
        key: _simplify(format_override_value(value))
        for key, value in settings.items()
        if not _INCIDENTAL_KEYS.fullmatch(key)
    }


@functools.cache
def _compose_comparable_settings(*overrides: str) -> dict[str, str]:
    """Compose one of a paper's configurations. That is slow, and many jobs compare with the same one."""
    return _extract_comparable_settings(compose_config(overrides))


def _simplify(value: str) -> str:
    """Make equivalent values equal, such as ``Cz`` and ``[cz]``, or ``15`` and ``15.0``."""
    return value.strip("[]").removesuffix(".0").lower()


@functools.cache
def _read_default_tables(paper_name: str) -> Any:
    """Read ``published.tables`` from a paper's file in configs/experiment."""
    experiment = OmegaConf.load(CONFIGS / "experiment" / f"{paper_name}.yaml")
    return OmegaConf.to_container(experiment.published.tables, resolve=True)


def _look_up_in_config_tables(config: Mapping[str, Any]) -> dict[str, Any] | None:
    """Search ``published.tables`` for the first table that applies and has an entry for this run.

    A table applies if the configuration has the values under its ``when``. Its ``accuracy`` is indexed by
    the values of the keys under its ``by``, joined with spaces.
    """
    published = config["published"]
    has_more_cohorts = any(re.fullmatch(r"test_data|data\d+", key) and value for key, value in config.items())
    if published["data"] != config["data"]["name"] or has_more_cohorts:
        return None
    settings = flatten_config(config)
    for table in published.get("tables", []):
        applies = all(
            _format_table_label(settings, key).lower() == _update_class_names(str(value)).lower()
            for key, value in table.get("when", {}).items()
        )
        if not applies:
            continue
        accuracies = {_update_class_names(str(label)): value for label, value in table["accuracy"].items()}
        accuracy = accuracies.get(" ".join(_format_table_label(settings, key) for key in table["by"]))
        if accuracy is not None:
            protocol = table.get("protocol", published["protocol"])
            return {"paper": published["paper"], "protocol": protocol, "accuracy": accuracy / 100}
    return None


def _format_table_label(settings: Settings, key: str) -> str:
    """Format a setting's value for lookup in ``published.tables``, which omits ``szdl.frontends.``."""
    value = settings.get(key)
    if isinstance(value, list):
        return ",".join(map(str, value))
    label = str(value).rpartition("szdl.frontends.")[2]
    return _update_class_names(label) if key.endswith(TARGET) else label


def _update_class_names(label: str) -> str:
    """Replace the earlier name of any szdl class in a label by its current name."""
    return re.sub(r"\bszdl\.[\w.]+", lambda match: current_name(match[0]), label)
