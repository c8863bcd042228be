"""Composes a methods paragraph for a manuscript from what a run recorded.

The model is described from its stored spec rather than built, so no code that a run names is executed.
A spec gives each class under the name with which it was first stored.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from szdl.data.labels.groups import Groups
from szdl.design.design import Design
from szdl.evaluation.runs.splits import Protocol
from szdl.reporting.tuning import describe_search
from szdl.specs import TARGET

Spec = dict[str, Any]

_INTERVALS = (
    "Metrics were pooled over folds and averaged over repeats. The 95 % confidence interval of the primary "
    "metric was estimated by a jackknife over subjects, and those of the other metrics from 2000 bootstrap "
    "resamples. Under cross-validation, the variances were multiplied by a factor of 1.4 to 2.2, because "
    "folds share training subjects."
)

# For each preprocessing setting, a clause that follows "were". {value} is the setting's value.
_SIGNAL_STEPS = {
    "reference": "re-referenced to {value}",
    "notch": "notch-filtered at {value} Hz",
    "highpass": "high-pass filtered at {value} Hz (zero-phase Butterworth filter of order {order})",
    "lowpass": "low-pass filtered at {value} Hz (zero-phase Butterworth filter of order {order})",
    "line_noise": "cleaned of line noise at {value} Hz and its harmonics by multitaper regression",
    "find_bad_channels": "repaired by spherical spline interpolation of channels that failed PREP's criteria",
    "ica": "cleaned by ICA, removing the components that ICLabel classified as artefacts",
    "spans": "restricted to the periods annotated as {value}",
}
_SEGMENT_STEPS = {
    "events": "time-locked to the events {value}",
    "overlap": "taken with an overlap of {value} of their length",
    "reject": "rejected if their peak-to-peak amplitude exceeded {value} µV",
    "reject_flat": "rejected if their peak-to-peak amplitude was below {value} µV",
    "autoreject": "rejected if they exceeded the threshold that autoreject estimated for their recording",
    "scale": "scaled within each {value}",
}
_DESCRIPTOR_BLOCKS = {
    "spectrum": "the log relative spectrum of each channel",
    "mean_spectrum": "the log of the relative spectrum averaged over channels",
    "band_power": "the relative power of each channel in the classical frequency bands",
    "topography": "the log power of each channel in the classical bands, relative to the other channels",
    "coupling": "the matrix logarithm of the correlations between channels in up to six bands",
    "lag": "the imaginary part of the matrix logarithm of the coherency between channels",
    "comodulation": "the matrix logarithm of the correlations over time between log power at different "
    "frequencies",
    "patterns": "symmetrically weighted local binary patterns",
}
_TRANSFORMS = {
    "STFT": "short-time Fourier transform",
    "Spectrogram": "spectrogram",
    "CWT": "Morlet wavelet scalogram",
    "SPWVD": "smoothed pseudo Wigner-Ville distribution (SPWVD)",
}
_FEATURES = {
    "WaveletL1": "the L1 norms of wavelet sub-bands",
    "SpectrogramLCP": "local configuration patterns of spectrograms",
    "SLBP": "histograms of symmetrically weighted local binary patterns",
    "MultiscaleEntropy": "multiscale entropies",
    "LogSpectrum": "log power spectra",
    "BandCovariance": "the covariances between channels in each frequency band",
    "LogAmplitude": "the log amplitude",
}
_NETWORKS = {
    "FourLayerCNN": "a CNN with four convolutional layers",
    "CompactCNN": "a compact CNN with learned spatial filters",
    "Backbone": "an image classification network",
    "Braindecode": "a network from braindecode",
    "Encoder": "an EEG encoder with a classification head",
    "FeatureNet": "a network that computes features of learned mixtures of channels",
    "BagNet": "a network with one convolution and a linear read-out",
}
_SELECTION_METHODS = {
    "ttest": "a t-test",
    "anova": "an analysis of variance",
    "kruskal": "a Kruskal-Wallis test",
    "cfs": "correlation-based feature selection",
}
_AUGMENTATIONS = {
    "time_shift": "circular time shifts of up to {percent:g} % of a segment",
    "channel_dropout": "channel dropout with a probability of {percent:g} %",
    "time_mask": "time masks of up to {percent:g} % of the duration",
    "frequency_mask": "frequency masks of up to {percent:g} % of the frequency range",
}


def compose_methods_paragraph(
    record: dict[str, Any], metrics: dict[str, Any], version: str | None = None
) -> str:
    """Describe a run's data, preprocessing, model and evaluation in one paragraph.

    Args:
        record: The content of run.json.
        metrics: The content of metrics.json.
        version: The szdl version that made the run, ``Run.version``. By default it is read from ``record``.

    Returns:
        Plain text in the past tense.
    """
    cohort = record["cohort"]
    splitter = Protocol(**record["protocol"]).splitter
    signals = "simulated EEG" if cohort["simulated"] else "EEG"
    version = version or record.get("szdl_version", "unknown")
    software = "szdl (version not recorded)" if version == "unknown" else f"szdl {version}"
    sentences = [
        f"We analysed {signals} from {cohort['subjects']} subjects ({cohort['name']}), using "
        f"{len(cohort['channels'])} channels ({', '.join(cohort['channels'])}) at {cohort['sfreq']:g} Hz.",
        *_describe_preprocessing(record["preprocessing"] or {}, cohort),
        _describe_model(record["model"]),
        f"Performance was estimated by {splitter.description}, with the random seed {record['seed']}.",
        _describe_separation(record, splits_subjects=splitter.leaks),
        *_describe_design(record, metrics),
        _INTERVALS,
        f"The analysis used {software}.",
    ]
    return " ".join(sentences)


def _describe_separation(record: dict[str, Any], splits_subjects: bool) -> str:
    """Say whether test subjects were kept out of training. The run's warnings give a leak's details."""
    sentences = []
    model = record["model"].get("model", record["model"])
    if model.get("per_site"):
        sentences.append(
            "Features were standardised within each site, including the test site, without using its labels."
        )
    if splits_subjects:
        sentences.append(
            "Segments of the same subject were in both the training and the test set, "
            "so the scores overestimate the performance on new subjects."
        )
    elif record["leaks"]:
        sentences.append(
            "Data of the test subjects were used in fitting or selecting the model, "
            "so the scores overestimate the performance on new subjects."
        )
    elif sentences:
        sentences.append("All other steps used training subjects only.")
    else:
        sentences.append("Scaling, feature selection and hyperparameter tuning used training subjects only.")
    return " ".join(sentences)


def _describe_design(record: dict[str, Any], metrics: dict[str, Any]) -> list[str]:
    """Describe how predictions were pooled and scored. Formats 1 and 2 recorded no design."""
    sentences = ["Each subject's prediction was the mean of the predictions for their segments."]
    if "n_patients" in metrics:
        groups = Groups(**record["cohort"].get("groups", {}))
        positive_class = groups.condition if groups.condition == Groups.condition else groups.patients
        sentences.append(f"For accuracy, a probability of 0.5 or more was classified as {positive_class}.")
    if "design" not in record:
        return sentences
    design = Design.from_dict(record["design"])
    if design.linked:
        n_linked = len({*design.linked, *design.linked.values()})
        sentences.append(
            f"Subjects who were related or shared a recording ({n_linked} in all) were kept in the same "
            "fold and resampled together."
        )
    target = design.target
    sentences.append(
        f"The task was {target.task} ({', '.join(target.names)}), "
        f"and the primary metric was the {target.metric}{design.qualifier}."
    )
    return sentences


def _describe_preprocessing(settings: dict[str, Any], cohort: dict[str, Any]) -> list[str]:
    def list_steps(clauses: dict[str, str]) -> list[str]:
        return [
            clause.format(value=_format_value(settings[name]), order=settings.get("filter_order"))
            for name, clause in clauses.items()
            if settings.get(name)
        ]

    signal_steps, segment_steps = list_steps(_SIGNAL_STEPS), list_steps(_SEGMENT_STEPS)
    seconds = cohort["n_samples"] / cohort["sfreq"]
    sentences = [
        f"The recordings were {_join(signal_steps) or 'not filtered'}.",
        f"They were cut into {cohort['segments']} segments of {seconds:g} s.",
    ]
    if segment_steps:
        sentences.append(f"Segments were {_join(segment_steps)}.")
    return sentences


def _describe_model(spec: Spec) -> str:
    is_built_in = str(spec.get(TARGET)).startswith("szdl.")
    if is_built_in and _get_class_name(spec) in _MODEL_DESCRIBERS:
        return _MODEL_DESCRIBERS[_get_class_name(spec)](spec)
    # The other families are recognised by their settings, so that users' subclasses are described too.
    if "candidates" in spec:
        return _describe_model_choice(spec)
    if "space" in spec:
        return f"{_describe_model(spec['model'])} {describe_search(spec)}"
    if "model" in spec:
        return (
            f"{_describe_model(spec['model'])} The probabilities were recalibrated by "
            f"{_describe_inner_folds(spec)}."
        )
    if "features" in spec:
        return _describe_feature_model(spec)
    if "network" in spec:
        return _describe_neural_model(spec)
    return f"The model was {_format_value(spec)}."


def _describe_inner_folds(spec: Spec) -> str:
    return f"{spec['inner_folds']}-fold cross-validation over the training subjects"


def _describe_descriptors(spec: Spec, blocks: list[str]) -> str:
    channels = ", using all of its channels," if spec.get("any_montage") else ""
    descriptors = "; ".join(_DESCRIPTOR_BLOCKS[name] for name in blocks)
    return (
        "Segments were re-referenced to the average, cleaned of drift and line noise by least squares, "
        f"band-limited from 0.5 Hz to {spec['fmax']:g} Hz (at most 0.45 times the sampling rate), and "
        f"resampled to 128 Hz. Each recording was summarised{channels} by these features: {descriptors}."
    )


def _describe_invariant_model(spec: Spec) -> str:
    return (
        f"{_describe_descriptors(spec, spec['blocks'])} The features were standardised, with equal weight "
        "for each kind, and passed to a ridge regression. Its penalty and a logistic calibration were fitted "
        "by leaving out one training subject at a time."
    )


def _describe_adaptive_model(spec: Spec) -> str:
    blocks = ["spectrum", "coupling", "lag", "comodulation", "patterns", "topography"]
    return (
        f"{_describe_descriptors(spec, blocks)} The features were standardised and passed to a Bayesian "
        "linear regression. It averaged over hypotheses (no effect; small effects in all features, in one "
        "kind of feature or in one scalp region; large effects in one or two spectral contrasts or "
        "connections), weighted by their posterior probabilities given the training subjects."
    )


def _describe_band_forest(spec: Spec) -> str:
    descriptors = _describe_descriptors(spec, ["band_power"])
    return f"{descriptors} The model was a random forest of {spec['trees']} trees."


def _describe_evoked_model(spec: Spec) -> str:
    return (
        "Each subject's trials were baseline-corrected and averaged per condition. The amplitudes of the "
        "averages and of their differences, and the phase locking across trials, were measured at all "
        "latencies with spatial and temporal filters fitted on the training subjects. The "
        f"{spec['components']} measures that differed most between the groups were summed."
    )


def _describe_bag_network(spec: Spec) -> str:
    transform = _name_component(spec["frontend"].get("transform"), _TRANSFORMS) or "time-frequency map"
    return (
        f"The segments of each recording were grouped into bags of {spec['bag_seconds']:g} s. Each bag was "
        f"converted to images based on the {transform}, which were passed to "
        f"{_name_component(spec['network'], _NETWORKS)}. The network was trained for "
        f"{spec['trainer'].get('max_epochs')} epochs with AdamW, a learning rate of "
        f"{spec['learning_rate']:g} with cosine decay, and batches of {spec['batch_size']} subjects."
    )


def _describe_user_estimator(spec: Spec) -> str:
    return f"Segments were passed to {_format_value(spec['code'])}, which was refitted in each fold."


def _describe_continued_model(spec: Spec) -> str:
    return f"{_describe_model(spec['model'])} Training started from the run {Path(spec['run']).name}."


_MODEL_DESCRIBERS = {
    "Adaptive": _describe_adaptive_model,
    "Invariant": _describe_invariant_model,
    "BandForest": _describe_band_forest,
    "EvokedModel": _describe_evoked_model,
    "BagNetwork": _describe_bag_network,
    "OwnEstimator": _describe_user_estimator,
    "Continued": _describe_continued_model,
}


def _describe_model_choice(spec: Spec) -> str:
    candidates = ", ".join(name for name, model in spec["candidates"].items() if model)
    if spec["combine"] == "stack":
        choice = f"The candidate models ({candidates}) were stacked"
    else:
        choice = f"One of the candidate models ({candidates}) was selected"
    return f"{choice} according to the Brier score in {_describe_inner_folds(spec)}."


def _describe_feature_model(spec: Spec) -> str:
    blocks = [_name_component(block, _FEATURES) for block in spec["features"].values() if block]
    sentences = [f"The features were {_join(blocks)}."]
    if spec["pool"]:
        sentences.append("They were averaged over each recording.")
    if method := spec["selection"]["method"]:
        sentences.append(f"A subset was selected by {_SELECTION_METHODS.get(method, method)}.")
    classifier = spec["classifier"]
    estimator = f"{classifier['name']} {_format_value(classifier['params'])}".rstrip()
    sentences.append(f"The features were standardised and passed to the estimator {estimator}.")
    if classifier["tune"]:
        search = "Bayesian optimisation" if classifier["tune"] == "bayes" else "grid search"
        sentences.append(
            f"Its hyperparameters were tuned by {search} with {_describe_inner_folds(classifier)}."
        )
    return " ".join(sentences)


def _describe_neural_model(spec: Spec) -> str:
    sentences = [
        _describe_frontend(spec["frontend"]),
        f"The model was {_name_component(spec['network'], _NETWORKS)}.",
        _describe_optimization(spec),
    ]
    if spec.get("loss"):
        sentences.append(f"The loss function was {_get_class_name(spec['loss'])}.")
    if spec.get("label_smoothing"):
        sentences.append(f"Label smoothing of {spec['label_smoothing']} was applied.")
    if spec["class_weights"]:
        sentences.append("Classes were weighted by the inverse of their frequency.")
    if augmentations := _list_augmentations(spec["augmentation"]):
        sentences.append(f"The training data were augmented with {_join(augmentations)}.")
    if spec["patience"]:
        sentences.append(
            "Training stopped early when the performance on validation subjects had not improved for "
            f"{spec['patience']} epochs."
        )
    return " ".join(sentences)


def _describe_frontend(spec: Spec) -> str:
    name = _get_class_name(spec)
    if name == "Image":
        return _describe_images(spec)
    if name == "Waveform":
        return (
            "Each channel of a segment was centred, and divided by one amplitude for the entire training set."
        )
    if name == "Unscaled":
        return "Segments were passed to the network in microvolts."
    return f"Each segment was transformed by {_format_value(spec)}."


def _describe_images(spec: Spec) -> str:
    """Describe the front-end ``Image``. A spec omits the settings that were left at their defaults."""
    size = spec.get("size", 227)
    shape = f"{size} x {size} " if size else ""
    image = f"{shape}{spec.get('compress', 'log')}-scaled time-frequency image"
    layout = {
        "channels": f"one {image} per channel",
        "mean": f"one {image}, averaged over channels",
        "separate": f"one {image} per channel, each of which was scored separately",
    }[spec.get("planes", "channels")]
    if spec.get("scaling", "train") == "train":
        scaling = "Images were standardised with statistics of the training subjects"
    else:
        scaling = "Each image was standardised with its own statistics"
    colour = f", and converted to RGB with the colour map {spec['colour']}" if spec.get("colour") else ""
    transform = _name_component(spec.get("transform"), _TRANSFORMS)
    return f"Each segment was converted to {layout}, using the {transform}. {scaling}{colour}."


def _describe_optimization(spec: Spec) -> str:
    learning_rate = spec["head_learning_rate"] if spec["frozen"] else spec["learning_rate"]
    options = {"lr": learning_rate, "weight_decay": spec["weight_decay"]} | (spec.get("optimizer") or {})
    optimizer = _get_class_name(options) or "AdamW"
    schedule = _get_class_name(spec.get("scheduler") or {}) or spec["schedule"]
    trained_part = "Only its last layer" if spec["frozen"] else "It"
    epochs = f"{spec['trainer'].get('max_epochs', 7)} epochs"
    if spec["patience"] or spec["trainer"].get("callbacks"):
        epochs = f"at most {epochs}"
    return (
        f"{trained_part} was trained for {epochs} with {optimizer}, a learning rate of {options['lr']:g} "
        f"({schedule} schedule), a weight decay of {options['weight_decay']:g} and batches of "
        f"{spec['batch_size']} segments."
    )


def _list_augmentations(spec: Spec) -> list[str]:
    if _get_class_name(spec) not in ("Augmentation", ""):
        return [_format_value(spec)]
    phrases = [
        phrase.format(percent=100 * spec[name]) for name, phrase in _AUGMENTATIONS.items() if spec.get(name)
    ]
    if spec.get("stripes") and (spec.get("time_mask") or spec.get("frequency_mask")):
        phrases[-1] += f" ({spec['stripes']} of each mask per channel)"
    return phrases


def _get_class_name(spec: Spec) -> str:
    return str(spec.get(TARGET, "")).rpartition(".")[2]


def _name_component(spec: Any, names: dict[str, str]) -> str:
    """Name a transform or network in standard terms if ``names`` has it, followed by its settings."""
    if not isinstance(spec, dict):
        return str(spec or "")
    if _get_class_name(spec) not in names:
        return _format_value(spec)
    name, settings = names[_get_class_name(spec)], _format_settings(spec)
    return f"{name} (settings: {settings})" if settings else name


def _format_settings(spec: Spec) -> str:
    """Format the settings that are in effect as ``key=value, ...``, under their configuration keys."""
    settings = []
    for key, value in spec.items():
        if key != TARGET and value:
            text = _format_value(value)
            settings.append(f"{key}=[{text}]" if isinstance(value, list) else f"{key}={text}")
    return ", ".join(settings)


def _format_value(value: Any) -> str:
    """Format any stored value. A spec becomes ``Name (key=value, ...)``."""
    if isinstance(value, list):
        items = [
            f"({_format_value(item)})" if isinstance(item, list) else _format_value(item) for item in value
        ]
        return ", ".join(items)
    if not isinstance(value, dict):
        return str(value)
    if "pickled" in value:
        return value["name"]
    name, settings = _get_class_name(value), _format_settings(value)
    return f"{name} ({settings})".strip() if settings else name


def _join(phrases: Sequence[str]) -> str:
    """Join phrases as ``a, b and c``."""
    if len(phrases) < 2:
        return "".join(phrases)
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"
