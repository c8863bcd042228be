"""Describes a model for a methods section, from its stored spec.

The model is not built, so no code that a run names is executed. Any setting that the sentences do not cover
is listed at the end as ``key=value`` (see ``SettingsReader``).
"""

from collections.abc import Callable
from typing import Any

from szdl.design.target import Target
from szdl.reporting.prose import (
    SettingsReader,
    Spec,
    count_noun,
    format_percent,
    format_value,
    get_class_name,
    join_phrases,
)
from szdl.reporting.tuning import describe_search
from szdl.specs import TARGET

_DESCRIPTOR_BLOCKS = {
    "spectrum": "the log relative spectrum of each channel",
    "mean_spectrum": "the log of the relative spectrum averaged over channels",
    "band_power": "the relative power of each channel in the classical frequency bands",
    "topography": "the log power of each channel in the classical bands, relative to the other channels",
    "coupling": "the matrix logarithm of the correlations between channels in up to six bands",
    "lag": "the imaginary part of the matrix logarithm of the coherency between channels",
    "comodulation": "the matrix logarithm of the correlations over time between log power at different "
    "frequencies",
    "patterns": "symmetrically weighted local binary patterns (Rajesh and Sunil Kumar)",
}
# The standard name of each transform, feature and network, by its class.
_COMPONENTS = {
    "STFT": "short-time Fourier transform",
    "Spectrogram": "spectrogram",
    "CWT": "Morlet wavelet scalogram",
    "SPWVD": "smoothed pseudo Wigner-Ville distribution, SPWVD",
    "WaveletL1": "the L1 norms of wavelet sub-bands",
    "SpectrogramLCP": "local configuration patterns of spectrograms",
    "SLBP": "histograms of symmetrically weighted local binary patterns",
    "MultiscaleEntropy": "multiscale entropies",
    "LogSpectrum": "log power spectra",
    "BandCovariance": "the covariances between channels in each frequency band, in tangent space",
    "LogAmplitude": "the log amplitude",
    "FourLayerCNN": "a convolutional network with four convolutional layers",
    "CompactCNN": "a compact convolutional network with learned spatial filters",
    "Braindecode": "a network from braindecode",
    "Encoder": "an EEG encoder with a classification head",
    "FeatureNet": "a network that computes features of learned mixtures of channels",
    "BagNet": "a network with one convolution and a linear read-out",
}
_COMPONENT_SOURCES = {
    "WaveletL1": "Sharma and Acharya 2021",
    "SpectrogramLCP": "Koh et al. 2022",
    "SLBP": "Rajesh and Sunil Kumar",
    "MultiscaleEntropy": "Yadav 2022",
    "LogSpectrum": "Welch 1967",
    "FourLayerCNN": "Khare et al. 2021",
}
_SELECTION_TESTS = {
    "ttest": "a t-test",
    "anova": "an analysis of variance",
    "kruskal": "a Kruskal-Wallis test",
}
_AUGMENTATIONS = {
    "time_shift": "circular time shifts of up to {} of a segment",
    "channel_dropout": "channel dropout with a probability of {}",
    "gain": "changes of gain of up to {}",
    "phase_surrogate": "phase surrogates with a probability of {}",
    "segment_mixing": "recombination of segments of one class with a probability of {}",
    "time_mask": "time masks of up to {} of the duration",
    "frequency_mask": "frequency masks of up to {} of the frequency range",
}
_SCALED_AUGMENTATIONS = {
    "mixup": "mixup (alpha {:g})",
    "cutmix": "CutMix (alpha {:g})",
    "noise": "white noise of {:g} times each channel's standard deviation",
    "frequency_shift": "frequency shifts of up to {:g} Hz",
}
# These schedulers replace the optimiser's learning rate with their own arguments.
_SCHEDULERS_WITH_OWN_RATE = ("OneCycleLR", "CyclicLR")
_TRAINER_DEFAULTS = {"accelerator": "auto", "devices": 1, "precision": "auto", "deterministic": "warn"}


def describe_model(spec: Spec, target: Target) -> list[str]:
    """Describe a model's inputs, its kind and how it was fitted.

    Args:
        spec: The model's stored spec.
        target: What the model predicted, on which its loss and estimator depend.

    Returns:
        Sentences in the past tense.
    """
    settings = SettingsReader(spec)
    is_built_in = str(spec.get(TARGET)).startswith("szdl.")
    describe = _DESCRIBERS_BY_CLASS.get(settings.class_name) if is_built_in else None
    if describe:
        return [*describe(settings, target), *settings.describe_rest("the model")]
    # A subclass is recognised by its settings, and named because it may behave differently.
    for keys, describe in _DESCRIBERS_BY_SETTINGS:
        if all(key in settings for key in keys):
            name = f"The model was implemented by the class {settings.class_name}."
            return [*describe(settings, target), name, *settings.describe_rest("the model")]
    return [f"The model was {format_value(spec)}."]


def _name_component(spec: Any) -> str:
    """Name a transform, feature or network in standard terms, followed by its source and settings."""
    class_name = get_class_name(spec)
    if class_name not in _COMPONENTS or not spec[TARGET].startswith("szdl."):
        return format_value(spec)
    details = "; ".join(
        filter(None, [_COMPONENT_SOURCES.get(class_name), SettingsReader(spec).format_rest()])
    )
    return f"{_COMPONENTS[class_name]} ({details})" if details else _COMPONENTS[class_name]


def _describe_inner_folds(settings: SettingsReader) -> str:
    return f"{settings.take('inner_folds')}-fold cross-validation over the training subjects"


def _name_squared_error(target: Target) -> str:
    return "the Brier score" if target.has_groups else "the squared error"


# Models of whole recordings


def _describe_descriptors(settings: SettingsReader, blocks: list[str]) -> list[str]:
    channels = ", using all of its channels," if settings.take("any_montage") else ""
    descriptors = "; ".join(_DESCRIPTOR_BLOCKS.get(name, name) for name in blocks)
    return [
        "Segments were re-referenced to the average, cleaned of drift and line noise by least squares, "
        f"band-limited from 0.5 Hz to {settings.take('fmax'):g} Hz (at most 0.45 times the sampling rate), "
        "and resampled to 128 Hz.",
        f"Each recording was summarised{channels} by these features: {descriptors}.",
    ]


def _describe_site_handling(settings: SettingsReader) -> list[str]:
    sentences = []
    if settings.take("per_site"):
        sentences.append(
            "Features were standardised within each site, including the test site, without using its labels."
        )
    if settings.take("balance_sites"):
        sentences.append("Each site's mean label was subtracted from the labels of its training subjects.")
    return sentences


def _describe_invariant_model(settings: SettingsReader, target: Target) -> list[str]:
    fitted = "Its penalty and a calibration of its output were" if target.has_groups else "Its penalty was"
    clipping = [] if target.has_groups else ["Predictions were clipped to the range of the training values."]
    return [
        *_describe_descriptors(settings, settings.take("blocks")),
        "The features were averaged over each subject's recordings for training, standardised with equal "
        "weight for each kind, and passed to a ridge regression.",
        f"{fitted} chosen by leaving out one training subject, or one set of related subjects, at a time.",
        *clipping,
        *_describe_site_handling(settings),
    ]


def _describe_adaptive_model(settings: SettingsReader, target: Target) -> list[str]:
    blocks = ["spectrum", "coupling", "lag", "comodulation", "patterns", "topography"]
    return [
        *_describe_descriptors(settings, blocks),
        "The features were standardised and passed to a Bayesian linear regression.",
        "It averaged over hypotheses (no effect; small effects in all features, in one kind of feature or in "
        "one scalp region; large effects in one or two spectral contrasts or connections), weighted by their "
        "posterior probabilities given the training subjects.",
        *_describe_site_handling(settings),
    ]


def _describe_band_forest(settings: SettingsReader, target: Target) -> list[str]:
    return [
        *_describe_descriptors(settings, ["band_power"]),
        f"The model was a random forest (Breiman 2001) of {count_noun(settings.take('trees'), 'tree')}.",
    ]


def _describe_evoked_model(settings: SettingsReader, target: Target) -> list[str]:
    criterion = "differed most between the groups" if target.has_groups else "correlated most with the target"
    baseline = settings.take("baseline_seconds")
    return [
        "Each subject's trials were averaged per condition, and corrected by a baseline"
        + (f" of up to {baseline:g} s before the event." if baseline is not None else "."),
        "The amplitudes of the averages and of their differences, and the phase locking across trials, were "
        "measured at all latencies with spatial and temporal filters fitted on the training subjects.",
        f"The {settings.take('components')} measures that {criterion} were combined in a weighted vote, "
        "which was calibrated by cross-validation over the training subjects.",
    ]


# Features with a classical estimator


def _describe_feature_model(settings: SettingsReader, target: Target) -> list[str]:
    blocks = [_name_component(block) for block in settings.take("features").values() if block]
    sentences = [f"The features of each segment were {join_phrases(blocks)}."]
    if settings.take("pool"):
        sentences.append("They were averaged over each recording.")
    sentences += _describe_selection(SettingsReader(settings.take("selection")), target)

    classifier = SettingsReader(settings.take("classifier"))
    name, parameters = classifier.take("name"), classifier.take("params")
    estimator = f"the estimator {name}" if target.has_groups else f"the regression counterpart of {name}"
    details = f" {format_value(parameters)}" if parameters else ""
    sentences.append(f"The features were standardised and passed to {estimator}{details}.")
    n_trials, inner_folds = classifier.take("trials"), _describe_inner_folds(classifier)
    if tuning := classifier.take("tune"):
        search = "Bayesian optimisation (Akiba et al. 2019)" if tuning == "bayes" else "a grid search"
        sentences.append(
            f"Its hyperparameters were tuned by {search} with up to {count_noun(n_trials, 'trial')}, which "
            f"minimised {_name_squared_error(target)} in {inner_folds}."
        )
    return [*sentences, *classifier.describe_rest("the estimator")]


def _describe_selection(selection: SettingsReader, target: Target) -> list[str]:
    method, n_kept, alpha = selection.take("method"), selection.take("k"), selection.take("alpha")
    subjects = "the training subjects"
    if selection.take("subjects") == "all":
        subjects = "all subjects, including the test subjects"
    if not method:
        sentences = []
    elif method == "cfs":
        sentences = [f"A subset was chosen by correlation-based feature selection on {subjects}."]
    else:
        test = _SELECTION_TESTS.get(method, method)
        if not target.has_groups:
            test = f"a test of their {'rank ' if method == 'kruskal' else ''}correlation with the target"
        kept = f"The {n_kept} features that ranked highest" if n_kept else f"The features with p < {alpha:g}"
        sentences = [f"{kept} in {test} on {subjects} were kept."]
    return [*sentences, *selection.describe_rest("the feature selection")]


def _describe_user_estimator(settings: SettingsReader, target: Target) -> list[str]:
    settings.take("regressor")  # The task says this.
    settings.take("remarks")  # These are stored as the run's warnings.
    return [
        f"Segments were passed to {format_value(settings.take('code'))}, which was refitted in each fold."
    ]


# Networks


def _describe_neural_model(settings: SettingsReader, target: Target) -> list[str]:
    is_frozen = settings.take("frozen")
    rates = settings.take("learning_rate"), settings.take("head_learning_rate")
    trainer = SettingsReader(settings.take("trainer"))
    scheduler = settings.take("scheduler")
    optimizer = _describe_optimizer(settings, rates[bool(is_frozen)], get_class_name(scheduler))
    schedule = _describe_schedule(scheduler, settings.take("schedule"))
    patience, callbacks = settings.take("patience"), trainer.take("callbacks")
    epochs = _describe_duration(trainer)
    if patience or callbacks or "max_steps" in trainer or "max_time" in trainer:
        epochs = f"at most {epochs}"
    sentences = [
        *_describe_frontend(settings.take("frontend")),
        f"The model was {_name_network(settings.take('network'))}.",
        f"{'Only its last layer' if is_frozen else 'It'} was trained for {epochs} in batches of "
        f"{settings.take('batch_size')} segments, using {optimizer}.",
        schedule,
        _describe_loss(settings, target),
        *_describe_augmentation(settings.take("augmentation")),
        *_describe_validation(settings, patience, monitored=f"{callbacks} {scheduler}"),
    ]
    if callbacks:
        sentences.append(f"Training used the callbacks {format_value(callbacks)}.")
    if target.width != 2 and not is_frozen:
        sentences.append("Any batch normalisation statistics were then recomputed on training segments.")
    if not target.has_groups:
        sentences.append("The output was rescaled by a line that was fitted to the training subjects.")
    if settings.take("compile"):
        sentences.append("The network was compiled with torch.compile.")
    return [*sentences, *trainer.describe_rest("the trainer", **_TRAINER_DEFAULTS)]


def _describe_optimizer(settings: SettingsReader, learning_rate: float, scheduler_name: str) -> str:
    """Describe the optimiser, with the learning rate and weight decay that were actually used.

    An ``lr`` or ``weight_decay`` in the optimiser's own settings overrides the model's.
    """
    optimizer = SettingsReader(settings.take("optimizer"))
    learning_rate = optimizer.take("lr", learning_rate)
    weight_decay = optimizer.take("weight_decay", settings.take("weight_decay"))
    values = [f"a weight decay of {weight_decay:g}" if weight_decay else "no weight decay"]
    if scheduler_name not in _SCHEDULERS_WITH_OWN_RATE:
        values.insert(0, f"a learning rate of {learning_rate:g}")
    name, options = optimizer.class_name or "AdamW", optimizer.format_rest()
    return f"the {name} optimiser{f' ({options})' if options else ''} with {join_phrases(values)}"


def _describe_duration(trainer: SettingsReader) -> str:
    """Say how long a network was trained. The debugging settings override ``max_epochs``."""
    epochs = count_noun(trainer.take("max_epochs", 7), "epoch")
    if n_steps := trainer.take("fast_dev_run"):
        return f"only {count_noun(int(n_steps), 'step')}, as a debugging run,"
    if "debug" in trainer or "overfit_batches" in trainer:
        return f"a debugging run of at most {epochs}, on a part of the data,"
    return epochs


def _describe_schedule(spec: Spec | None, built_in_schedule: str) -> str:
    if not spec:
        course = "decayed to zero along a cosine" if built_in_schedule == "cosine" else "was constant"
        return f"The learning rate {course}."
    if get_class_name(spec) != "OneCycleLR" or not isinstance(spec.get("max_lr"), int | float):
        return f"The learning rate followed the schedule {format_value(spec)}."
    scheduler = SettingsReader(spec)
    peak = scheduler.take("max_lr")
    start = peak / scheduler.take("div_factor", 25)
    end = start / scheduler.take("final_div_factor", 1e4)
    options = scheduler.format_rest()
    return (
        f"The learning rate followed a one-cycle schedule (OneCycleLR{f', {options}' if options else ''}), "
        f"which rises from {start:g} to {peak:g} and then falls to {end:g}."
    )


def _describe_loss(settings: SettingsReader, target: Target) -> str:
    custom_loss, smoothing = settings.take("loss"), settings.take("label_smoothing")
    has_class_weights = settings.take("class_weights")
    loss = format_value(custom_loss) if custom_loss else None
    if not target.has_groups:
        return f"The loss was {loss or 'the squared error'}, on the standardised target."
    options = [f"label smoothing of {smoothing:g}"] if smoothing else []
    if has_class_weights:
        options.append("classes weighted by the inverse of their frequency")
    return f"The loss was {loss or 'the cross-entropy'}{', with ' if options else ''}{join_phrases(options)}."


def _describe_validation(settings: SettingsReader, patience: int | None, monitored: str) -> list[str]:
    fraction = settings.take("validation_fraction", 0.2)
    is_requested = settings.take("validation")
    if not (patience or is_requested or "'monitor': 'val" in monitored):
        return []
    sentences = [
        f"One in {round(1 / fraction)} training subjects was set aside, and these validation subjects were "
        "not trained on."
    ]
    if patience:
        sentences.append(
            f"Training stopped when their loss had not fallen for {count_noun(patience, 'epoch')}, and the "
            "weights of the best epoch were kept."
        )
    return sentences


def _describe_augmentation(spec: Spec | None) -> list[str]:
    if get_class_name(spec) not in ("Augmentation", ""):
        return [f"The training data were augmented with {format_value(spec)}."]
    settings = SettingsReader(spec)
    amounts = {name: settings.take(name) for name in _AUGMENTATIONS}
    phrases = [_AUGMENTATIONS[name].format(format_percent(value)) for name, value in amounts.items() if value]
    if (n_stripes := settings.take("stripes")) and (amounts["time_mask"] or amounts["frequency_mask"]):
        phrases[-1] += f" ({n_stripes} of each mask per channel)"
    phrases += [
        text.format(value) for name, text in _SCALED_AUGMENTATIONS.items() if (value := settings.take(name))
    ]
    if transforms := settings.take("transforms"):
        phrases.append(f"the transforms {format_value(transforms)}")
    if other_settings := settings.format_rest():
        phrases.append(other_settings)
    if not phrases:
        return ["The training data were not augmented."]
    return [f"The training data were augmented with {join_phrases(phrases)}."]


def _describe_frontend(spec: Spec) -> list[str]:
    settings = SettingsReader(spec)
    if settings.class_name == "Image":
        sentences = _describe_images(settings)
    elif settings.class_name == "RobustImage":
        sentences = _describe_robust_images(settings)
    elif settings.class_name == "Waveform":
        rate = settings.take("rate")
        resampling = f"resampled to {rate:g} Hz, " if rate else ""
        sentences = [
            f"Each channel of a segment was {resampling}centred and divided by one amplitude for the entire "
            "training set."
        ]
    elif settings.class_name == "Unscaled":
        sentences = ["Segments were passed to the network without further scaling."]
    else:
        return [f"Each segment was transformed by {_name_component(spec)}."]
    return [*sentences, *settings.describe_rest("the network's input")]


def _describe_images(settings: SettingsReader, default_size: int | None = 227) -> list[str]:
    """Write the sentences on how the front-end ``Image`` turns segments into time-frequency images.

    Its defaults are repeated here, because the stored settings omit values that were not changed.
    """
    size, planes = settings.take("size", default_size), settings.take("planes", "channels")
    shape = f"{size} x {size} " if size else ""
    image = f"{shape}{settings.take('compress', 'log')}-scaled time-frequency image"
    layout = {
        "channels": f"one {image} per channel",
        "mean": f"one {image}, averaged over channels",
        "separate": f"one {image} per channel, each of which was scored separately",
    }.get(planes, f"a {image} (planes={planes})")
    scaling = settings.take("scaling", "train")
    standardisation = {
        "train": "Images were standardised with statistics of the training subjects",
        "image": "Each image was standardised with its own statistics",
    }.get(scaling, f"Images were standardised (scaling={scaling})")
    colour_map = settings.take("colour")
    colour = f", and converted to RGB with the colour map {colour_map}" if colour_map else ""
    return [
        f"Each segment was converted to {layout}, using the {_name_component(settings.take('transform'))}.",
        f"{standardisation}{colour}.",
    ]


def _describe_robust_images(settings: SettingsReader) -> list[str]:
    fmax = settings.take("fmax", 45)
    whitens, centres = settings.take("whiten", True), settings.take("center", True)
    sentences = [
        "Segments were re-referenced to the average, cleaned of drift and line noise, limited to at most "
        f"{fmax:g} Hz, resampled to 100 Hz and divided by their root mean square.",
        *_describe_images(settings, default_size=None),
    ]
    if settings.take("scaling", "train") == "train":
        if whitens:
            sentences.append("Before the transform, the channels were whitened by the training covariance.")
        if centres:
            sentences.append(
                "The training mean of each channel and frequency was subtracted from the images."
            )
    return sentences


def _name_network(spec: Any) -> str:
    """Name a network, and for an image classifier say which weights it started from."""
    settings = SettingsReader(spec)
    if settings.class_name == "OwnNetwork":
        name = f"the user's network {format_value(settings.take('code'))}"
        origin = ""
    elif settings.class_name in ("Backbone", "LibraryNetwork"):
        name = f"the network {settings.take('architecture')} from {settings.take('library', 'torchvision')}"
        weights = settings.take("weights", "imagenet")
        origins = {None: "random weights", "imagenet": "the library's pretrained weights"}
        origin = f", starting from {origins.get(weights, f'the weights {format_value(weights)}')}"
    else:
        return _name_component(spec)
    options = settings.format_rest()
    return f"{name}{f' ({options})' if options else ''}{origin}"


def _describe_bag_network(settings: SettingsReader, target: Target) -> list[str]:
    frontend, trainer = SettingsReader(settings.take("frontend")), SettingsReader(settings.take("trainer"))
    transform = frontend.take("transform")
    images = f"images based on the {_name_component(transform)}" if transform else "images"
    optimizer = _describe_optimizer(settings, settings.take("learning_rate"), "")
    return [
        f"The segments of each recording were grouped into bags of {settings.take('bag_seconds'):g} s.",
        f"Each bag was converted to {images}, which were passed to "
        f"{_name_component(settings.take('network'))}.",
        *frontend.describe_rest(f"these images ({frontend.class_name})"),
        f"The network was trained for {_describe_duration(trainer)} in batches of "
        f"{settings.take('batch_size')} subjects, with one random bag of each, using {optimizer}.",
        _describe_schedule(None, "cosine"),
        _describe_loss(settings, target),
        *_describe_validation(settings, None, monitored=str(settings.take("trainer"))),
        *trainer.describe_rest("the trainer", **_TRAINER_DEFAULTS),
    ]


# Models that contain other models


def _describe_calibrated_model(settings: SettingsReader, target: Target) -> list[str]:
    outputs = "probabilities" if target.has_groups else "predictions"
    return [
        *describe_model(settings.take("model"), target),
        f"The {outputs} were recalibrated with a slope and an offset from {_describe_inner_folds(settings)}.",
    ]


def _describe_continued_model(settings: SettingsReader, target: Target) -> list[str]:
    for key in ("run", "seen", "leaked", "remarks"):  # These hold paths and IDs. A leak is stated elsewhere.
        settings.take(key)
    return [
        *describe_model(settings.take("model"), target),
        "Training started from the weights of an earlier run "
        f"(digest {settings.take('digest') or 'not recorded'}).",
    ]


def _describe_tuned_model(settings: SettingsReader, target: Target) -> list[str]:
    search = {key: settings.take(key) for key in ("space", "trials", "inner_folds", "prune")}
    settings.take("effects")  # They follow from the keys.
    return [
        *describe_model(settings.take("model"), target),
        describe_search(search),
        "The search used Optuna (Akiba et al. 2019).",
    ]


def _describe_model_choice(settings: SettingsReader, target: Target) -> list[str]:
    candidates = {name: spec for name, spec in settings.take("candidates").items() if spec}
    choice = "The weighted mean of" if settings.take("combine") == "stack" else "The one among"
    sentences = [
        f"{choice} {count_noun(len(candidates), 'candidate model')} that minimised "
        f"{_name_squared_error(target)} in {_describe_inner_folds(settings)} was used."
    ]
    for name, spec in candidates.items():
        sentences += [f"The candidate {name} was as follows.", *describe_model(spec, target)]
    return sentences


def _describe_other_wrapper(settings: SettingsReader, target: Target) -> list[str]:
    inner_model = settings.take("model")
    if not isinstance(inner_model, dict) or TARGET not in inner_model:
        return [f"The model was {format_value(inner_model)}."]
    return describe_model(inner_model, target)


Describer = Callable[[SettingsReader, Target], list[str]]

_DESCRIBERS_BY_CLASS: dict[str, Describer] = {
    "Adaptive": _describe_adaptive_model,
    "Auto": _describe_model_choice,
    "BagNetwork": _describe_bag_network,
    "BandForest": _describe_band_forest,
    "Calibrated": _describe_calibrated_model,
    "Continued": _describe_continued_model,
    "EvokedModel": _describe_evoked_model,
    "FeatureModel": _describe_feature_model,
    "Invariant": _describe_invariant_model,
    "NeuralModel": _describe_neural_model,
    "OwnEstimator": _describe_user_estimator,
    "Pretrained": _describe_neural_model,
    "Tuned": _describe_tuned_model,
}
_DESCRIBERS_BY_SETTINGS: list[tuple[tuple[str, ...], Describer]] = [
    (("candidates", "combine", "inner_folds"), _describe_model_choice),
    (("features", "classifier", "selection"), _describe_feature_model),
    (("network", "frontend", "schedule", "validation_fraction"), _describe_neural_model),
    (("model",), _describe_other_wrapper),
]
