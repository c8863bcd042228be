"""A small cohort whose one difference is known."""

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.design.study import Study


def planted(labels, strengths, target=None):
    """Noise in four channels, with alpha of each subject's strength at Pz. ``target`` names a number."""
    random, count = np.random.default_rng(0), 2 * len(labels)
    signals = random.normal(0, 10, (count, 4, 256))
    alpha = np.sin(2 * np.pi * 10 * np.arange(256) / 128 + random.uniform(0, 7, (count, 1)))
    signals[:, 2] += np.repeat(strengths, 2)[:, None] * alpha
    names = np.repeat([f"s{number:02}" for number in range(len(labels))], 2)
    table = pl.DataFrame({"subject": names, "label": np.repeat(labels, 2), "recording": names})
    table = table.with_columns(onset=2.0 * (pl.int_range(count) % 2), condition=pl.lit(""))
    settings = (
        {"study": Study(target=target)}
        if target
        else {"groups": Groups("A", "B", further=["C"][: max(labels) - 1])}
    )
    return Cohort(signals.astype(np.float32), table, 128, ["Fz", "Cz", "Pz", "Oz"], **settings)
