"""``szdl.train``, which composes a configuration from its arguments and runs the same job as the command."""

import re
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from szdl.api.loading import load
from szdl.api.process_state import preserve_process_state
from szdl.api.results import Result
from szdl.api.settings import Overrides, build_data_config, dump_fields, parse_overrides
from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import combine_notices
from szdl.data.preprocessing import Preprocessing
from szdl.errors import SzdlError, format_list, require_choice
from szdl.jobs.compose import compose_user_config, escape_interpolations
from szdl.jobs.network_choice import IMAGE_FRONTENDS
from szdl.jobs.settings import Config
from szdl.jobs.training import load_cohort, train_from_config
from szdl.notices import Notice, collect_notices, notify


@preserve_process_state()
def train(
    model: Any,
    cohort: Cohort | str | PathLike | None = None,
    *overrides: Overrides,
    output_dir: str | PathLike | None = None,
    test: Cohort | None = None,
    frontend: str | None = None,
) -> Result:
    """Cross-validate a model over subjects and write the run's folder, as `szdl train` does.

    A finished run is not trained again, and an interrupted run is resumed.

    Args:
        model: The name of one of szdl's models, such as `"invariant"`; a scikit-learn estimator or pipeline
            that takes `(segment, channel, time)`; or a class or function that returns a torch module. The
            last is called with whichever of `n_channels`, `n_samples`, `sfreq` and `n_outputs` it accepts.
        cohort: The result of `szdl.load`, or a folder. If it is omitted, the overrides select the data.
        *overrides: Settings as on the command line, such as `"cv.folds=5"`, or as dicts, such as
            `{"cv.folds": 5}`. With `data.*` settings, the cohort's recordings are preprocessed again.
        output_dir: The run's folder. By default, a folder is created under `runs/`.
        test: A second cohort. The model is then trained on all of the first cohort and tested on this one.
        frontend: `"spwvd"`, `"stft"` or `"cwt"` gives a network time-frequency images instead of signals. Its
            class is then called with whichever of `in_channels`, `input_shape` and `n_outputs` it accepts.
            The model may also be a name such as `"timm:resnet18.a1_in1k"`.

    Returns:
        The run, with its `headline`, `metrics`, `predictions` and `notices`.

    Raises:
        SzdlError: If a name or a setting is unknown, or if the model does not suit the cohort.
    """
    user_overrides = parse_overrides(overrides)
    if isinstance(cohort, str) and "=" in cohort and not Path(cohort).exists():  # It is the first override.
        user_overrides = [*parse_overrides(cohort), *user_overrides]
        cohort = None
    if isinstance(cohort, str | PathLike):
        cohort = load(cohort)
    if not (isinstance(cohort, Cohort | None) and isinstance(test, Cohort | None)):
        raise SzdlError(
            "szdl.train takes the model first, and then a cohort. "
            "Make a cohort with szdl.load(data, labels=..., subjects=...)."
        )

    # The arguments become options of Hydra's config groups, and overrides that select those options.
    options: Config = {}
    user_model = None
    if frontend is not None:
        require_choice("frontend", frontend, IMAGE_FRONTENDS)
    if isinstance(model, str) and "=" not in model and (":" in model or "." in model):
        selections = [f"model={frontend or 'spwvd'}_cnn", f"network={model}"]
    elif isinstance(model, str):
        if frontend:
            raise SzdlError(f"The model {model} has its own front-end. Remove frontend=, or pass a network.")
        selections = parse_overrides(model if "=" in model else f"model={model}")
    else:
        from szdl.api.user_models import wrap_user_model  # Imported here because it loads the model families.

        user_model = wrap_user_model(model, frontend)
        options["model/own"] = user_model.option
        selections = ["model=own"]
    reloaded = None if cohort is None else _reload_if_unmodified(cohort)
    is_modified = cohort is not None and reloaded is None
    if cohort is not None:
        options |= _build_cohort_options(cohort, with_dataset=not is_modified)
        selections += ["data=loaded", "+study=loaded"]
    reloaded_test = None if test is None else _reload_if_unmodified(test)
    if test is not None:
        if is_modified or reloaded_test is None:
            raise SzdlError(
                "test= needs both cohorts unmodified, as szdl.load returned them, so that their channels and "
                "sampling rates can be matched."
            )
        options["data/tested"] = _build_cohort_options(test, with_dataset=True)["data/loaded"]
        selections.append("test_data=tested")
    _refuse_conflicting_overrides(selections, user_overrides)
    values = {} if output_dir is None else {"output_dir": str(output_dir)}
    config = compose_user_config([*selections, *user_overrides], options, values)

    modified_cohort = _detach_from_dataset(cohort, config) if cohort is not None and is_modified else None
    with collect_notices() as notices:
        if cohort is not None and reloaded is not None:
            notices += _find_loading_notices(cohort, reloaded)
        if test is not None and reloaded_test is not None:
            notices += combine_notices({"test": _find_loading_notices(test, reloaded_test)})
        if user_model and user_model.notice:
            notify(user_model.notice)
        run = train_from_config(
            config, model=user_model.build(config) if user_model else None, data=modified_cohort
        )
    return Result(run.folder.absolute(), trusted=True, changed=modified_cohort)


def _build_cohort_options(cohort: Cohort, with_dataset: bool) -> Config:
    """Describe a cohort as options of the Hydra config groups ``data`` and ``study``.

    Overrides can then change its settings. If ``with_dataset`` is false, only the cohort's name and
    preprocessing go into ``data``, and not the dataset from which it was read.
    """
    if with_dataset and cohort.dataset and cohort.preprocessing:
        data = build_data_config(cohort.dataset, cohort.preprocessing)
        # The design passes these two settings on to the dataset, so design.* overrides can then change them.
        if cohort.study.groups and "classes" in data:
            data["classes"] = None
        if cohort.study.target and "target" in data:
            data["target"] = None
    else:
        data = {"name": cohort.name, **dump_fields(cohort.preprocessing or Preprocessing())}
    return escape_interpolations({"data/loaded": data, "study/loaded": {"design": dump_fields(cohort.study)}})


def _reload_if_unmodified(cohort: Cohort) -> Cohort | None:
    """Load a cohort again from its settings. Return None unless that reproduces it exactly."""
    cohort.drop_stale_digest()
    if not (cohort.dataset and cohort.preprocessing and cohort.digest):
        return None
    options = _build_cohort_options(cohort, with_dataset=True)
    try:
        reloaded = load_cohort({"data": options["data/loaded"], **options["study/loaded"]})
    except SzdlError:  # Its files are gone, or its dataset's class cannot be imported by name.
        return None
    if (reloaded.digest, reloaded.groups, reloaded.links) != (cohort.digest, cohort.groups, cohort.links):
        return None
    return reloaded if reloaded.table.equals(cohort.table) else None


def _find_loading_notices(cohort: Cohort, reloaded: Cohort) -> list[Notice]:
    """Return the notices that ``szdl.load`` gave for ``cohort`` and that ``reloaded`` lacks.

    These notices concern the arguments of ``szdl.load``. Training loads the cohort again from its settings,
    so the notices would otherwise not be stored with the run.
    """
    return [notice for notice in cohort.dataset_notices if notice not in reloaded.dataset_notices]


def _detach_from_dataset(cohort: Cohort, config: Config) -> Cohort:
    """Return a hand-modified cohort without its ``dataset`` and ``digest``.

    With those two attributes, the job would load the unmodified data instead. Raises an error if ``config``
    changes a ``data.*`` setting, because such a cohort cannot be preprocessed again.
    """
    cohort_settings = _build_cohort_options(cohort, with_dataset=False)["data/loaded"]
    unusable = [f"data.{key}" for key, value in config["data"].items() if cohort_settings.get(key) != value]
    unusable += [
        key
        for key, value in config.items()
        if value and key != "data" and re.fullmatch(r"(test_)?data\d*", key)
    ]
    if unusable:
        raise SzdlError(
            f"{format_list(unusable)} cannot be applied to a cohort that was made or modified by hand, or "
            "whose recordings no longer exist. Pass the data.* settings to szdl.load instead."
        )
    return replace(cohort, dataset=None, digest=None)


def _refuse_conflicting_overrides(selections: list[str], overrides: list[str]) -> None:
    """Raise an error if an override selects the model or the data that an argument has already given."""
    selected_groups = {selection.partition("=")[0] for selection in selections} & {
        "model",
        "data",
        "test_data",
    }
    for override in overrides:
        if override.partition("=")[0] in selected_groups:
            raise SzdlError(
                f"The override {override} conflicts with an argument of szdl.train. Remove one of the two."
            )
