"""Composes the methods of a report or manuscript from what a run recorded.

Each setting is either described in a sentence or listed as ``key=value``. Only settings that have their
default value or no effect may be omitted. The text names no subject and no path. ``model_methods`` describes
the model.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import yaml

from szdl._compat import run_formats
from szdl.data.labels.groups import Groups
from szdl.design.design import Design
from szdl.design.target import BinaryTarget, MulticlassTarget, Target
from szdl.errors import SzdlError
from szdl.evaluation.runs.splits import Protocol
from szdl.reporting.model_methods import describe_model
from szdl.reporting.prose import SettingsReader, Spec, count_noun, format_percent, format_value, join_phrases
from szdl.reporting.references import cite_data, list_dataset_specs
from szdl.specs import TARGET, import_object, to_spec

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

# For each preprocessing setting, in the order of the steps, a clause that follows "were".
_CLEANING_STEPS = {
    "line_noise": "cleaned of line noise at {} Hz and its harmonics by multitaper regression",
    "find_bad_channels": "repaired by interpolating the channels that failed the criteria of PREP "
    "(Bigdely-Shamlo et al. 2015)",
}
_REJECTION_STEPS = {
    "reject": "if their peak-to-peak amplitude exceeded {} µV on any channel",
    "reject_flat": "if their peak-to-peak amplitude was below {} µV on any channel",
    "autoreject": "if they exceeded the threshold that autoreject (Jas et al. 2017) estimated for their "
    "recording",
}
_SCALINGS = {
    "recording": "Each recording was divided by its median standard deviation.",
    "segment": "Each channel of each segment was scaled to the range from 0 to 1.",
}
# A dataset's settings that say how its files are found and checked, and not which signals are used.
_LOCATION_SETTINGS = (
    "root",
    "url",
    "mirror",
    "cohorts",
    "train",
    "test",
    "listing",
    "study",
    "strict",
    "verify",
    "simulated",
)
_LIBRARIES = {
    "python": "Python {}",
    "torch": "PyTorch {} (Paszke et al. 2019)",
    "pytorch-lightning": "PyTorch Lightning {}",
    "scikit-learn": "scikit-learn {} (Pedregosa et al. 2011)",
    "mne": "MNE-Python {} (Gramfort et al. 2013)",
    "numpy": "NumPy {}",
}


def compose_run_methods(run: "Run") -> dict[str, str]:
    """Describe a run's data, preprocessing, model, validation, statistics and software.

    Args:
        run: A finished run.

    Returns:
        A paragraph of plain text in the past tense for each heading.
    """
    return _compose_sections(run.record, run.design, run.version, _read_library_versions(run))


def compose_methods_paragraph(
    record: dict[str, Any], metrics: dict[str, Any], version: str | None = None
) -> str:
    """Describe a run in one paragraph, from run.json alone. It lacks the versions of the libraries.

    Args:
        record: The content of run.json.
        metrics: The content of metrics.json. It is unused, and kept for backward compatibility.
        version: The szdl version that made the run, ``Run.version``. By default it is read from ``record``.

    Returns:
        Plain text in the past tense.
    """
    design = Design.from_dict(record["design"]) if "design" in record else None
    version = version or record.get("szdl_version", "unknown")
    return " ".join(_compose_sections(record, design, version, {}).values())


def _compose_sections(
    record: dict[str, Any], design: Design | None, version: str, libraries: Mapping[str, str]
) -> dict[str, str]:
    groups = Groups(**record["cohort"].get("groups", {}))
    target = design.target if design else BinaryTarget(tuple(groups.names))
    protocol = run_formats.restore_protocol(record)
    sections = {
        "Data": _describe_data(record, target, design),
        "Preprocessing": _describe_preprocessing(record["preprocessing"], record["cohort"]),
        "Model": describe_model(record["model"], target),
        "Validation": [
            *_describe_splits(record, protocol, target, design),
            *_describe_links(record, design),
            _describe_separation(record, protocol),
        ],
        "Statistical analysis": [
            *_describe_scoring(target),
            *(_describe_adjustment(design, record["format_version"]) if design else []),
            *_describe_intervals(protocol, target, has_strata=bool(design and design.qualifier)),
        ],
        "Software": _describe_software(record, version, libraries),
    }
    return {heading: " ".join(sentences) for heading, sentences in sections.items()}


# Data


def _describe_data(record: dict[str, Any], target: Target, design: Design | None) -> list[str]:
    cohort = record["cohort"]
    signals = "simulated EEG" if cohort["simulated"] else "EEG"
    source = "; ".join([f"dataset {cohort['name']}", *cite_data(record)])
    sites = f" at {len(design.sites)} sites" if design and design.sites else ""
    if target.has_groups:
        task = f"The task was {target.task} of the groups {join_phrases(target.names)}."
    else:
        task = f"The task was regression of {target.names[0]}."
    sentences = [
        f"We analysed {signals} from {count_noun(cohort['subjects'], 'subject')}{sites} ({source}), using "
        f"{count_noun(len(cohort['channels']), 'channel')} ({', '.join(cohort['channels'])}) at "
        f"{cohort['sfreq']:g} Hz.",
        task,
    ]
    for spec in list_dataset_specs(record.get("dataset")):
        sentences += _describe_dataset_settings(spec)
    return sentences


def _describe_dataset_settings(spec: Spec) -> list[str]:
    settings = SettingsReader(spec)
    for key in _LOCATION_SETTINGS:
        settings.take(key)
    sentences = []
    if excluded := settings.take("exclude"):
        n_excluded = 1 if isinstance(excluded, str) else len(excluded)
        sentences.append(f"The list of subjects or files to exclude had {count_noun(n_excluded, 'item')}.")
    if options := settings.format_rest(**_read_dataset_defaults(spec)):
        sentences.append(f"The dataset ({settings.class_name}) was loaded with the settings {options}.")
    return sentences


def _read_dataset_defaults(spec: Spec) -> dict[str, Any]:
    """Return the default settings of a built-in dataset class.

    For a user's class, the result is empty, because importing it would run the user's code.
    """
    if not spec[TARGET].startswith("szdl.data."):
        return {}
    try:
        fields = dataclasses.fields(import_object(":".join(spec[TARGET].rsplit(".", 1))))
    except (SzdlError, TypeError):
        return {}
    defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}
    for field in fields:
        if field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return to_spec(defaults, anything=True)


def _describe_preprocessing(spec: Spec | None, cohort: dict[str, Any]) -> list[str]:
    seconds = cohort["n_samples"] / cohort["sfreq"]
    segments = f"{count_noun(cohort['segments'], 'segment')} of {seconds:.4g} s"
    if not spec:
        return [f"The signals were prepared outside szdl, and consisted of {segments}."]
    settings = SettingsReader(spec)
    for key in ("channels", "segment_seconds"):  # The cohort gives the values that took effect.
        settings.take(key)
    logs = cohort.get("accounts", [])
    steps = _list_signal_steps(settings, cohort)
    sentences = [
        f"The recordings were {join_phrases(steps)}."
        if steps
        else "No filter or new reference was applied to the recordings at this stage."
    ]
    if n_offsets := sum(bool(log.get("offset")) for log in logs):
        sentences.append(f"DC offsets were removed from {count_noun(n_offsets, 'recording')}.")
    if n_repaired := sum(bool(log.get("channels_rebuilt")) for log in logs):
        sentences.append(f"Bad channels were interpolated in {count_noun(n_repaired, 'recording')}.")
    sentences += _describe_segmentation(settings, cohort)
    if scale := settings.take("scale"):
        sentences.append(_SCALINGS.get(scale, f"The signals were scaled (scale={scale})."))
    sentences.append(f"This gave {segments}.")
    return [*sentences, *settings.describe_rest("the preprocessing")]


def _list_signal_steps(settings: SettingsReader, cohort: dict[str, Any]) -> list[str]:
    steps = _list_clauses(settings, _CLEANING_STEPS)
    threshold = settings.take("ica_threshold")
    if artefacts := settings.take("ica"):
        kinds = f"{join_phrases(artefacts, 'or')} artefacts" if isinstance(artefacts, list) else "artefacts"
        steps.append(
            "cleaned of the independent components that ICLabel (Pion-Tonachini et al. 2019) classified as "
            f"{kinds} with a probability of {threshold:g} or more"
        )
    if reference := settings.take("reference"):
        channels = "the average" if reference == "average" else join_phrases(reference)
        steps.append(f"re-referenced to {channels}")
    steps += _list_clauses(settings, {"notch": "notch-filtered at {} Hz"})

    requested_rate, logs = settings.take("sfreq"), cohort.get("accounts")
    other_rates = sorted({log["sfreq"] for log in logs or [] if log["sfreq"]} - {cohort["sfreq"]})
    if other_rates or (requested_rate and not logs):
        origin = f" from {join_phrases(f'{rate:g}' for rate in other_rates)} Hz" if other_rates else ""
        steps.append(f"resampled{origin} to {cohort['sfreq']:g} Hz")

    low, high, order = settings.take("highpass"), settings.take("lowpass"), settings.take("filter_order")
    design = f"(zero-phase Butterworth filter of order {order})"
    if low and high:
        steps.append(f"band-pass filtered from {low:g} to {high:g} Hz {design}")
    elif low or high:
        steps.append(f"{'high' if low else 'low'}-pass filtered at {low or high:g} Hz {design}")
    return steps


def _describe_segmentation(settings: SettingsReader, cohort: dict[str, Any]) -> list[str]:
    sentences = []
    if spans := settings.take("spans"):
        sentences.append(f"Only the periods annotated as {join_phrases(spans, 'or')} were used.")
    events, overlap = settings.take("events"), settings.take("overlap")
    requested_start, start = settings.take("event_start"), cohort.get("event_start")
    if start is None and (events or requested_start):
        start = requested_start
    if start is not None:
        names = f"the events {join_phrases(events)}" if events else "the events of the trials"
        sentences.append(
            f"Segments were time-locked to {names}, and started at {start:g} s relative to them."
        )
    if overlap:
        sentences.append(f"Consecutive segments overlapped by {format_percent(overlap)}.")
    elif start is None:
        sentences.append("The signals were cut into segments without overlap.")
    if criteria := _list_clauses(settings, _REJECTION_STEPS):
        sentences.append(f"Segments were rejected {join_phrases(criteria, 'or')}.")
    return sentences


def _list_clauses(settings: SettingsReader, clauses: Mapping[str, str]) -> list[str]:
    """Return a phrase for each setting in ``clauses`` that is switched on.

    ``clauses`` maps a setting's key to a template, in which ``{}`` stands for its value.
    """
    values = {key: settings.take(key) for key in clauses}
    return [clauses[key].format(format_value(value)) for key, value in values.items() if value]


# Validation


def _describe_splits(
    record: dict[str, Any], protocol: Protocol, target: Target, design: Design | None
) -> list[str]:
    splitter, has_sites = protocol.splitter, bool(design and design.sites)
    sentences = [
        f"Performance was estimated by {splitter.description}, with the random seed {record['seed']}."
    ]
    if protocol.test_fraction and round(100 * protocol.test_fraction, 6) % 1:
        sentences.append(f"The exact share that was asked for was {format_percent(protocol.test_fraction)}.")
    stratifies_sites = protocol.rebalance and has_sites and splitter.stratifies_subjects
    if splitter.stratifies_subjects or splitter.leaks:
        strata = "group" if target.has_groups else f"the rank of {target.names[0]}"
        sentences.append(f"The splits were stratified by {strata}{' and site' if stratifies_sites else ''}.")
    if protocol.balance:
        sentences.append(
            "Before splitting, the larger groups were undersampled by dropping random segments until all "
            "groups had equally many."
        )
    if target.has_groups and not splitter.is_single_split:
        applies = stratifies_sites or (protocol.rebalance and splitter.always_rebalances)
        sentences.append(_describe_rebalancing(protocol, applies, has_sites))
    if protocol.inner_folds:
        sentences.append(
            f"Each training set was also scored by {protocol.inner_folds}-fold cross-validation within it."
        )
    settings = SettingsReader(record["protocol"])
    for key in ("name", "folds", "repeats", "test_fraction", "balance", "inner_folds", "rebalance"):
        settings.take(key)
    return [*sentences, *settings.describe_rest("the validation")]


def _describe_rebalancing(protocol: Protocol, applies: bool, has_sites: bool) -> str:
    if not protocol.rebalance:
        return "The training sets were not rebalanced."
    if not applies:
        return "Rebalancing of the folds does not apply to this design, so it removed no training subject."
    strata, limit = "group", "unless that would have removed more than half of a group"
    if has_sites:
        strata = "site and group"
        limit = (
            "or only of each group if that would have removed more than 30 % of a group, and not at all if "
            "even that would have removed more than half"
        )
    return (
        "The folds were rebalanced (Austin et al. 2025): random training subjects were dropped until every "
        f"fold trained on equally many subjects of each {strata}, {limit}."
    )


def _describe_links(record: dict[str, Any], design: Design | None) -> list[str]:
    study = SettingsReader(record.get("study"))
    for key in ("adjust", "groups", "target"):  # The design gives the values that took effect.
        study.take(key)
    sentences = []
    if columns := study.take("together"):
        sentences.append(f"Subjects were treated as related if they shared {join_phrases(columns, 'or')}.")
    if design and design.linked:
        n_linked = len({*design.linked, *design.linked.values()})
        sentences.append(
            f"Subjects who were related or shared a recording ({n_linked} in all) were kept in the same "
            "fold and resampled together."
        )
    if not study.take("families", True):
        sentences.append("Columns that name families were not used to keep relatives together.")
    if (site_column := study.take("site", "auto")) != "auto":
        sentences.append(f"Sites were given by {site_column}." if site_column else "Sites were ignored.")
    return [*sentences, *study.describe_rest("the design", namesakes="auto")]


def _describe_separation(record: dict[str, Any], protocol: Protocol) -> str:
    """Write the sentence that says whether the test subjects were kept out of training."""
    consequence = "so the scores overestimate the performance on new subjects."
    if protocol.splitter.leaks:
        return f"Segments of the same subject were in both the training and the test set, {consequence}"
    if record["leaks"]:
        return f"Data of the test subjects were used in fitting or selecting the model, {consequence}"
    exception = (
        "Apart from the standardisation within sites, all" if _uses_test_site(record["model"]) else "All"
    )
    return f"{exception} fitting, including any scaling, selection and tuning, used training subjects only."


def _uses_test_site(spec: Any) -> bool:
    return isinstance(spec, dict) and (bool(spec.get("per_site")) or any(map(_uses_test_site, spec.values())))


# Statistics


def _describe_scoring(target: Target) -> list[str]:
    if isinstance(target, MulticlassTarget):
        metric = (
            "the mean of the one-versus-rest areas under the receiver operating characteristic curve (AUC)"
        )
        decisions = ["For accuracy, each subject was assigned to the most probable group."]
    elif target.has_groups:
        metric = "the area under the receiver operating characteristic curve (AUC)"
        decisions = [f"For accuracy, a probability of 0.5 or more was classified as {target.names[1]}."]
    else:
        metric, decisions = "R2, relative to predicting the mean of each fold's training subjects", []
    return [
        "Each subject's prediction was the mean of the predictions for their segments.",
        f"The primary metric was {metric}, computed over the test subjects.",
        *decisions,
        "Metrics were pooled over folds and averaged over any repeats.",
    ]


def _describe_adjustment(design: Design, run_format: int) -> list[str]:
    numeric = [column.name for column in design.adjusted if column.dtype.is_float()]
    strata = [name for name in design.adjusted.columns if name not in numeric]
    strata = list(dict.fromkeys(["site", *strata] if design.sites else strata))
    sentences = []
    if design.adjusted.width:
        sentences.append(f"The primary metric was adjusted for {join_phrases(design.adjusted.columns)}.")
    if numeric and design.make_strata(_list_complete_subjects(design)).covariates.shape[1] > len(numeric):
        numeric.append("the square of each" if len(numeric) > 1 else "its square")
    if not design.target.has_groups and (strata or numeric):
        sentences.append(
            f"The errors of the model and of the baseline were both regressed on "
            f"{join_phrases([*strata, *numeric])}, and R2 was computed from the residuals."
        )
    elif design.target.has_groups:
        if strata:
            sentences.append(f"The AUC compared only subjects with the same {join_phrases(strata)}.")
        if numeric:
            sentences.append(
                f"The predicted log odds were regressed on {join_phrases(numeric)} within the groups, and "
                "the AUC was computed from the residuals (Janes and Pepe 2009), with overlap weights that "
                "balance the covariates between the groups (Li et al. 2018)."
            )
    if n_incomplete := len(design.people) - len(_list_complete_subjects(design)):
        sentences.append(
            f"Subjects who lacked one of these covariates ({n_incomplete} in all) were excluded from the "
            "primary metric, but not from training."
        )
    if design.qualifier:
        sentences.append("The other metrics were not adjusted.")
    if design.adjusted.width:
        screening = ""
        if run_format >= 4:
            screening = ", using those that were associated with the target among the training subjects"
        sentences.append(
            "For comparison, a linear model was fitted in each fold to the covariates alone, and to the "
            f"covariates with the EEG model's out-of-fold predictions{screening}."
        )
    return sentences


def _list_complete_subjects(design: Design) -> list[str]:
    incomplete = {subject for subjects in design.incomplete.values() for subject in subjects}
    return [subject for subject in design.people["subject"] if subject not in incomplete]


def _describe_intervals(protocol: Protocol, target: Target, has_strata: bool) -> list[str]:
    form = "a score interval (Newcombe 2006)" if target.has_groups else "symmetric in log(1 - R2)"
    proportions = ", and those of proportions were at least as wide as Wilson's" if target.has_groups else ""
    splitter = protocol.splitter
    if splitter.needs_second_cohort or (splitter.is_single_split and protocol.repeats == 1):
        inflation = "The variance of the primary metric was multiplied by 1.1, a factor set by simulation."
    else:
        inflation = (
            "Because the splits share training subjects (Bengio and Grandvalet 2004), variances were "
            "multiplied by a factor set by simulation, from 2.2 at chance level to 1.4 for a perfect score."
        )
    return [
        f"The 95 % confidence interval (CI) of the primary metric was {form}, with the variance from a "
        "jackknife over subjects.",
        f"The other metrics had percentile intervals from 2000 bootstrap resamples of subjects{proportions}.",
        inflation,
        *(["The adjusted metric's variance was multiplied by a further 1.25."] if has_strata else []),
    ]


# Software


def _describe_software(record: dict[str, Any], version: str, libraries: Mapping[str, str]) -> list[str]:
    software = "szdl (version not recorded)" if version == "unknown" else f"szdl {version}"
    sentences = [f"The analysis used {software}."]
    names = [_LIBRARIES.get(name, f"{name} {{}}").format(number) for name, number in libraries.items()]
    if names:
        sentences.append(f"It ran with {join_phrases(names)}.")
    if record.get("device") and "'trainer':" in str(record["model"]):
        sentences.append(f"The device and the numerical precision of training were {record['device']}.")
    return sentences


def _read_library_versions(run: "Run") -> dict[str, str]:
    """Read the versions of Python and the libraries that the run recorded in config.yaml, except szdl's."""
    try:
        versions = yaml.safe_load((run.folder / "config.yaml").read_bytes())["versions"]
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return {}
    return {name: str(number) for name, number in versions.items() if name != "szdl"}
