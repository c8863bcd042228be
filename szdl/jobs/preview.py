"""Draws what the network of a configuration receives, without training it: ``szdl preview``."""

import re
from pathlib import Path

import numpy as np

from szdl.data.cohort import Cohort
from szdl.design.folds import derive_seed
from szdl.errors import SzdlError
from szdl.evaluation.runs.crossval import select_splits
from szdl.files import atomic_write
from szdl.jobs.build import build_model, build_protocol
from szdl.jobs.settings import Config
from szdl.jobs.training import load_cohort
from szdl.models.base import Model
from szdl.models.families.neural import NeuralModel
from szdl.reporting.figures import render_png, use_figure_style
from szdl.reporting.network_inputs import plot_network_inputs


def write_preview(config: Config, output_dir: Path, n_segments: int = 2) -> list[Path]:
    """Draw training segments of each group as the network receives them, before and after augmentation.

    The segments and the front-end's statistics come from the training subjects of the first fold, or of
    ``cv.fold``. The arrays that are drawn are also written, to inputs.npz.

    Args:
        config: A resolved configuration.
        output_dir: The folder to write to.
        n_segments: The number of segments to draw of each group. Each is from another subject.

    Returns:
        The paths of the PNG files.
    """
    if n_segments < 1:
        raise SzdlError(f"--segments {n_segments} must be 1 or more.")
    model = _find_neural_model(build_model(config), config["model"]["name"])
    cohort = load_cohort(config)
    split = select_splits(build_protocol(config).splits(cohort, config["seed"]), config["cv"]["fold"])[0]
    seed = derive_seed(config["seed"], split.repeat, split.fold)

    # The examples form one batch in random order, so that mixing pairs them as it does in training.
    rng = np.random.default_rng(seed)
    rows = rng.permutation(_select_examples(cohort, split.train, n_segments, rng))
    before, after = model.preview_inputs(cohort, split.train, rows, seed)

    paths = []
    class_names = cohort.target.class_names
    file_stems = [re.sub(r"[^\w-]+", "_", name) for name in class_names]
    for label, group in enumerate(class_names):
        in_group = cohort.classes[rows] == label
        titles = [f"{cohort.subjects[row]}, segment {row}" for row in rows[in_group]]
        stem = file_stems[label] if len(set(file_stems)) == len(file_stems) else f"{file_stems[label]}{label}"
        for stage, inputs in [("before", before), ("after", after)] if titles else []:
            path = output_dir / f"{stem}_{stage}.png"
            with use_figure_style(), atomic_write(path) as temporary_path:
                figure = plot_network_inputs(
                    inputs[in_group], titles, cohort.channels, f"{group}, {stage} augmentation", before
                )
                temporary_path.write_bytes(render_png(figure))
            paths.append(path)
    with atomic_write(output_dir / "inputs.npz") as temporary_path, temporary_path.open("wb") as file:
        np.savez(file, before=before, after=after, segment=rows, label=cohort.labels[rows])
    return paths


def _find_neural_model(model: Model, name: str) -> NeuralModel:
    """Return the network model inside any wrappers, such as that of ``calibration``."""
    while model.wrapped_model:
        model = model.wrapped_model
    if not isinstance(model, NeuralModel):
        raise SzdlError(
            f"model={name} has no network that takes single segments, so there is nothing to preview. "
            "Choose one such as model=spwvd_cnn or model=eegnet."
        )
    return model


def _select_examples(
    cohort: Cohort, rows: np.ndarray, n_segments: int, rng: np.random.Generator
) -> np.ndarray:
    """Choose up to ``n_segments`` of the segment indices ``rows`` per class, at most one per subject."""
    shuffled = rng.permutation(rows)
    one_per_subject = shuffled[np.sort(np.unique(cohort.subjects[shuffled], return_index=True)[1])]
    classes = cohort.classes[one_per_subject]
    return np.concatenate([one_per_subject[classes == label][:n_segments] for label in np.unique(classes)])
