"""A methods paragraph, written from what a run recorded."""

from pathlib import Path
from typing import Any

from szdl.about import __version__
from szdl.data.labels.groups import Groups
from szdl.design.design import Design
from szdl.reporting.wording import protocol_phrase
from szdl.specs import TARGET


def methods_paragraph(record: dict[str, Any], metrics: dict[str, Any]) -> str:
    cohort = record["cohort"]
    groups = Groups(**cohort.get("groups", {}))
    called = groups.condition if groups.condition == Groups.condition else groups.patients
    honest = "" if metrics["leaks"] else " All scaling, selection and tuning used training subjects only."
    if record["model"].get("model", record["model"]).get("per_site"):
        honest = (
            " Features were standardised within each site, the tested one included, without its labels. "
            "All else used training subjects only."
        )
    return " ".join(
        [
            f"We analysed {'simulated ' * cohort['simulated']}EEG from "
            f"{cohort['subjects']} subjects ({cohort['name']}), "
            f"on {len(cohort['channels'])} channels ({', '.join(cohort['channels'])}) "
            f"at {cohort['sfreq']:g} Hz.",
            _preprocessing(record["preprocessing"] or {}, cohort),
            _model(record["model"]),
            f"Performance was estimated by {protocol_phrase(record['protocol'])} "
            f"(seed {record['seed']}).{honest}",
            *record["leaks"],
            *_design(record, metrics, called),
            "Metrics were pooled over folds and averaged over repeats. The headline's 95 % interval came "
            "from a jackknife over subjects, and the others from 2000 bootstrap resamples; under "
            "cross-validation their variance was raised by a factor of 1.4 to 2.2, since folds share "
            "training subjects. "
            f"The analysis used szdl {__version__}.",
        ]
    )


def _design(record: dict[str, Any], metrics: dict[str, Any], called: str) -> list[str]:
    design = Design.from_facts(record["design"]) if "design" in record else None
    said = ["A subject's prediction was the mean over their segments."]
    if "n_patients" in metrics:
        said.append(f"For accuracy, a probability of 0.5 and above counted as {called}.")
    if design and design.linked:
        count = len({*design.linked, *design.linked.values()})
        said.append(
            f"{count} subjects were related or shared a recording, and were split and resampled as units."
        )
    if design:
        names = ", ".join(design.target.names)
        said.append(
            f"The target was {design.target.kind} ({names}), "
            f"and the headline the {design.target.metric}{design.qualifier}."
        )
    return said


def _preprocessing(settings: dict[str, Any], cohort: dict[str, Any]) -> str:
    butterworth = f"(zero-phase Butterworth of order {settings.get('filter_order')})"
    phrases = {
        "reference": "re-referenced to {}",
        "notch": "notch-filtered at {} Hz",
        "highpass": "high-pass filtered at {} Hz " + butterworth,
        "lowpass": "low-pass filtered at {} Hz " + butterworth,
        "line_noise": "freed of line noise at {} Hz and its harmonics (multitaper regression)",
        "find_bad_channels": "with channels that fail PREP's criteria rebuilt by spherical splines",
        "ica": "cleaned by ICA, removing components that ICLabel took for artefacts",
        "spans": "kept inside the spans {}",
        "events": "locked to the events {}",
        "overlap": "overlapped by a fraction of {}",
        "reject": "rejected above {} µV peak to peak",
        "reject_flat": "rejected below {} µV peak to peak",
        "autoreject": "rejected above autoreject's threshold for each recording",
        "scale": "scaled within each {}",
    }
    steps = [phrase.format(_plain(settings[name])) for name, phrase in phrases.items() if settings.get(name)]
    cut = f"Recordings gave {cohort['segments']} segments of {cohort['n_samples'] / cohort['sfreq']:g} s"
    return f"{cut}, {', '.join(steps)}." if steps else f"{cut}, without filtering."


def _plain(value: Any) -> str:
    """A spec as ``Name (key value, ...)``."""
    if isinstance(value, list):
        return ", ".join(f"({_plain(item)})" if isinstance(item, list) else _plain(item) for item in value)
    if not isinstance(value, dict):
        return str(value)
    if "pickled" in value:
        return value["name"]
    name = str(value.get(TARGET, "")).rpartition(".")[2]
    settings = ", ".join(
        f"{key.replace('_', ' ')} {_plain(item)}" for key, item in value.items() if key != TARGET and item
    )
    return f"{name} ({settings})".strip() if settings else name


_BLOCKS = {
    "spectrum": "each channel's log relative spectrum",
    "mean_spectrum": "the log of the relative spectrum averaged over channels",
    "band_power": "each channel's relative power in the classical bands",
    "coupling": "the matrix logarithm of the channels' correlations in up to six bands",
    "lag": "the imaginary part of the matrix logarithm of their coherency",
    "comodulation": "the matrix logarithm of the correlations between frequencies of log power over time",
    "patterns": "symmetrically weighted local binary patterns",
}


def _described(spec: dict[str, Any], blocks: list[str]) -> str:
    return (
        "Segments were average-referenced, freed of drift and mains by least squares, limited to the band "
        f"from 0.5 Hz to {spec['fmax']:g} Hz or 0.45 of the rate, and resampled to 128 Hz. Each recording "
        f"was described{', on its own channels,' * spec.get('any_montage', False)} by "
        f"{'; '.join(_BLOCKS[name] for name in blocks)}."
    )


def _invariant(spec: dict[str, Any]) -> str:
    return (
        f"{_described(spec, spec['blocks'])} The features were standardised, with equal weight for each "
        "kind, and classified by ridge regression. Its penalty and a logistic calibration came from leaving "
        "out one training subject at a time."
    )


def _forest(spec: dict[str, Any]) -> str:
    return f"{_described(spec, ['band_power'])} The classifier was a random forest of {spec['trees']} trees."


def _evoked(spec: dict[str, Any]) -> str:
    return (
        "Each subject's trials were baseline-corrected and averaged per condition. Amplitudes of the "
        "averages and of their differences, and the trials' phase locking, were measured at all latencies by "
        f"spatial and temporal filters fitted on the training subjects, and the {spec['components']} that "
        "differed most between the groups were summed."
    )


def _bags(spec: dict[str, Any]) -> str:
    return (
        f"Bags of {spec['bag_seconds']:g} s passed through {_plain(spec['frontend'])} into "
        f"{_plain(spec['network'])}, trained with AdamW (learning rate {spec['learning_rate']:g}, cosine "
        f"decay, batches of {spec['batch_size']} subjects) for {spec['trainer'].get('max_epochs')} epochs."
    )


_BY_CLASS = {
    "Invariant": _invariant,
    "BandForest": _forest,
    "EvokedModel": _evoked,
    "BagNetwork": _bags,
    "OwnEstimator": lambda spec: f"Segments were passed to {_plain(spec['code'])}, fitted anew in each fold.",
    "Continued": lambda spec: f"{_model(spec['model'])} It started from the run {Path(spec['run']).name}.",
}


def _model(spec: dict[str, Any]) -> str:
    target = str(spec.get(TARGET))
    if target.startswith("szdl.") and (describe := _BY_CLASS.get(target.rpartition(".")[2])):
        return describe(spec)
    if "candidates" in spec:
        how = "stacked" if spec["combine"] == "stack" else "chosen among"
        names = ", ".join(name for name, model in spec["candidates"].items() if model)
        return (
            f"Candidate models ({names}) were {how} by their Brier score on "
            f"{spec['inner_folds']} inner folds of subjects."
        )
    if "model" in spec:
        return (
            f"{_model(spec['model'])} Probabilities were recalibrated on "
            f"{spec['inner_folds']} inner folds of subjects."
        )
    if "features" in spec:
        classifier, selection = spec["classifier"], spec["selection"]["method"]
        return (
            f"The features were {_plain([block for block in spec['features'].values() if block])}"
            + ", averaged over each recording" * spec["pool"]
            + f", selected by {selection}" * bool(selection)
            + f". They were standardised and classified by {classifier['name']} "
            f"{_plain(classifier['params'])}".rstrip()
            + f", tuned by {classifier['tune']} search on {classifier['inner_folds']} inner folds of subjects"
            * bool(classifier["tune"])
            + "."
        )
    if "network" in spec:
        return _network(spec)
    return f"The model was {_plain(spec)}."


def _network(spec: dict[str, Any]) -> str:
    def name(key: str, default: str) -> str:
        return (spec.get(key) or {}).get(TARGET, default).rpartition(".")[2]

    rate = spec["head_learning_rate"] if spec["frozen"] else spec["learning_rate"]
    optimizer = {"lr": rate, "weight_decay": spec["weight_decay"]} | (spec.get("optimizer") or {})
    may_stop = spec["patience"] or spec["trainer"].get("callbacks")
    return (
        f"Segments passed through {_plain(spec['frontend'])} into {_plain(spec['network'])}. "
        f"{'Its last layer' if spec['frozen'] else 'The network'} was "
        f"trained with {name('optimizer', 'AdamW')} (learning rate {optimizer['lr']:g}, "
        f"{name('scheduler', spec['schedule'])}; weight decay {optimizer['weight_decay']:g}; "
        f"batches of {spec['batch_size']}) for "
        f"{'at most ' * bool(may_stop)}{spec['trainer'].get('max_epochs', 7)} epochs"
        + f", on {name('loss', '')}" * bool(spec.get("loss"))
        + f", with label smoothing of {spec.get('label_smoothing')}" * bool(spec.get("label_smoothing"))
        + ", with class weights" * spec["class_weights"]
        + f", with {_plain(spec['augmentation'])}"
        * any(value for key, value in spec["augmentation"].items() if key != TARGET)
        + ", stopping early on inner subjects" * bool(spec["patience"])
        + "."
    )
