"""``szdl.train``."""

import logging
import re
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from szdl.api.loading import load
from szdl.api.results import Result
from szdl.api.settings import Overrides, data_settings, flat, listed
from szdl.api.surroundings import undisturbed
from szdl.data.cohort import Cohort
from szdl.data.preprocessing import Preprocessing
from szdl.errors import SzdlError, format_list
from szdl.jobs.build import Config
from szdl.jobs.compose import composed, literal
from szdl.jobs.training import job_cohort, train_job

log = logging.getLogger(__name__)


def train(
    model: Any,
    cohort: Cohort | str | PathLike | None = None,
    *overrides: Overrides,
    output_dir: str | PathLike | None = None,
    test: Cohort | None = None,
) -> Result:
    """Cross-validate a model over subjects, as `szdl train` does, and write the run's folder.

    A run that is finished is not trained again, and one that was interrupted goes on.

    Args:
        model: A model's name, such as `"invariant"`; a scikit-learn estimator or pipeline that takes
            `(segment, channel, time)`; or a class or function that makes a torch module, which is given
            those of `n_channels`, `n_samples`, `sfreq` and `n_outputs` that it names.
        cohort: What `szdl.load` gave, or a folder. Without one, the overrides choose the data.
        overrides: The command line's, such as `"cv.folds=5"`, or dicts such as `{"cv.folds": 5}`.
            With `data.*` settings, the cohort's recordings are prepared anew.
        output_dir: The run's folder. By default it is made under `runs/`.
        test: A second cohort to test on, after training on all of the first.

    Returns:
        The run, with its `headline`, `metrics` and `predictions`.

    Raises:
        SzdlError: If a name or a setting is unknown, or the model does not suit the cohort.
    """
    with undisturbed():
        words, options, own = listed(overrides), {}, None
        if isinstance(cohort, str) and "=" in cohort and not Path(cohort).exists():
            cohort, words = None, [*listed(cohort), *words]
        cohort = load(cohort) if isinstance(cohort, str | PathLike) else cohort
        if not all(isinstance(one, Cohort | None) for one in (cohort, test)):
            raise SzdlError(
                "szdl.train takes the model first, and then a cohort. "
                "Make one with szdl.load(data, labels=..., subjects=...)."
            )
        if isinstance(model, str):
            chosen = listed(model if "=" in model else f"model={model}")
        else:
            from szdl.api.own_models import own_model

            own, chosen = own_model(model), ["model=own"]
            options["model/own"] = own.option
        is_loaded = cohort is None or _is_as_loaded(cohort)
        if cohort is not None:
            options |= _options(cohort, is_loaded)
            chosen += ["data=loaded", "+study=loaded"]
        if test is not None:
            if not (is_loaded and _is_as_loaded(test)):
                raise SzdlError(
                    "test= needs both cohorts as szdl.load gave them, to match their channels and rates."
                )
            options["data/tested"] = _options(test, True)["data/loaded"]
            chosen.append("test_data=tested")
        _refuse_second_choices(chosen, words)
        config = composed(
            [*chosen, *words], options, {} if output_dir is None else {"output_dir": str(output_dir)}
        )
        changed = None if cohort is None or is_loaded else _changed(cohort, config)
        if own and own.warning:
            log.warning(own.warning)
        run = train_job(config, model=own.built(config) if own else None, data=changed)
        return Result(run.folder.absolute(), trusted=True, changed=changed)


def _options(cohort: Cohort, is_loaded: bool) -> Config:
    """The cohort's own settings, over which a model's and the overrides are laid."""
    if is_loaded and cohort.dataset and cohort.preprocessing:
        data = data_settings(cohort.dataset, cohort.preprocessing)
        # The design passes these on, and its overrides may take them back.
        data |= {
            key: None
            for key, set_ in [("classes", cohort.study.groups), ("target", cohort.study.target)]
            if set_ and key in data
        }
    else:
        data = {"name": cohort.name, **flat(cohort.preprocessing or Preprocessing())}
    return literal({"data/loaded": data, "study/loaded": {"design": flat(cohort.study)}})


def _is_as_loaded(cohort: Cohort) -> bool:
    """Whether its settings make this very cohort again, so that a configuration can stand for it."""
    cohort.review_digest()
    if not (cohort.dataset and cohort.preprocessing and cohort.digest):
        return False
    options = _options(cohort, True)
    try:
        again = job_cohort({"data": options["data/loaded"], **options["study/loaded"]})
    except SzdlError:  # Its files are gone, or its dataset's class has no name to be imported by.
        return False
    same = (again.digest, again.groups, again.links) == (cohort.digest, cohort.groups, cohort.links)
    return same and again.table.equals(cohort.table)


def _changed(cohort: Cohort, config: Config) -> Cohort:
    """Without the names under which files and caches would give the cohort as it was before the change."""
    own = _options(cohort, False)["data/loaded"]
    others = [
        key
        for key, value in config.items()
        if value and key != "data" and re.fullmatch(r"(test_)?data\d*", key)
    ]
    if keys := [f"data.{key}" for key, value in config["data"].items() if own.get(key) != value] + others:
        raise SzdlError(
            f"{format_list(keys)} cannot be applied to a cohort that was made or changed by hand, or whose "
            "recordings are gone. Pass the data.* settings to szdl.load."
        )
    return replace(cohort, dataset=None, digest=None)


def _refuse_second_choices(chosen: list[str], words: list[str]) -> None:
    arguments = {word.partition("=")[0] for word in chosen} & {"model", "data", "test_data"}
    if twice := [word for word in words if word.partition("=")[0] in arguments]:
        raise SzdlError(f"{twice[0]} chooses what an argument of szdl.train gives already. Leave one out.")
