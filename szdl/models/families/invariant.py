"""Descriptors that the equipment leaves alone, into a ridge that calibrates itself."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np
from scipy.special import expit, softmax

from szdl.data.cohort import Cohort
from szdl.design.design import UNKNOWN_SITE
from szdl.design.folds import group_means
from szdl.errors import SzdlError, format_list, require_choice
from szdl.models.estimators._ridge import RidgeFits, fit_groups, fit_number, fit_ridges
from szdl.models.families.descriptor_model import DescribedModel, read_arrays
from szdl.models.families.descriptors import ANY_MONTAGE, BLOCKS, frequencies
from szdl.models.outputs import is_number
from szdl.specs import added

PER_SITE = (
    "Features were standardised within each site, the tested one included, without its labels. So each "
    "probability depends on the other recordings of that site, and holds only if their mix of groups is like "
    "that in training."
)
_LEAST_BATCH = 6
_STATE = ("sites", "scalings", "weights", "offset")


@dataclass(kw_only=True)
class Invariant(DescribedModel):
    """One row for each subject, standardised so that every block weighs the same, into a ridge.

    The penalty and the calibration come from leaving out one training subject at a time, with all who
    belong to them. A number is predicted within the range that training saw.

    Args:
        blocks: the descriptors, by name.
        any_montage: take each cohort's and each new file's own channels. Only some blocks allow it.
        per_site: standardise each site by its own recordings. A new site then needs a batch of them.
        balance_sites: learn each label less its site's mean, so that telling sites apart gains nothing.
    """

    blocks: list[str] = field(
        default_factory=lambda: ["spectrum", "coupling", "lag", "comodulation", "patterns"]
    )
    any_montage: bool = False
    per_site: bool = False
    balance_sites: bool = added(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.blocks, list) or not self.blocks:
            raise SzdlError(f"model.blocks must be a list of one or more of {', '.join(BLOCKS)}.")
        for name in self.blocks:
            require_choice("model.blocks", name, list(BLOCKS))
            if self.any_montage and name not in ANY_MONTAGE:
                raise SzdlError(
                    f"The block {name} has features for each channel, so it needs one montage. "
                    f"Choose among {', '.join(ANY_MONTAGE)}, or set model.any_montage=false."
                )
        self._met: np.ndarray | None = None

    @property
    def descriptors(self) -> list[str]:
        return list(dict.fromkeys(self.blocks))

    @property
    def ignores(self) -> tuple[str, ...]:
        return (*super().ignores, "montage") if self.any_montage else super().ignores

    @property
    def balances_groups(self) -> bool:
        return self.balance_sites

    @property
    def meets_sites(self) -> bool:
        return self.per_site

    @property
    def caveats(self) -> list[str]:
        return [PER_SITE] if self.per_site else []

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        target = self.fitted_target = cohort.target
        inputs, first, units = self._training_rows(cohort, rows)
        labels = cohort.labels[first]
        if is_number(target):
            fits = fit_number(inputs, labels, units, self._balanced(cohort, first))
            self.limits = np.array([labels.min(), labels.max()])
        else:
            fits = self._group_fits(cohort, inputs, first, labels[None], units)
        own = 0 if len(fits.duals) == 1 else slice(None)
        self.weights, self.offset = (fits.duals[own] @ inputs).T, fits.offsets[own]
        self.chosen = {"penalty": float(fits.penalties[0]), "n_features": inputs.shape[1]}

    def _group_fits(
        self, cohort: Cohort, inputs: np.ndarray, first: np.ndarray, labellings: np.ndarray, units: np.ndarray
    ) -> RidgeFits:
        """Of two groups under each of ``labellings``, or of several under the only one."""
        _require_two_of_each(labellings, cohort.target.width)
        if cohort.target.width == 2 and not self.balance_sites:
            return fit_ridges(inputs, labellings, units)
        fits = [fit_groups(inputs, labels, units, self._balanced(cohort, first)) for labels in labellings]
        return RidgeFits(*map(np.concatenate, zip(*map(astuple, fits), strict=True)))

    def _balanced(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray | None:
        return cohort.design.column("site", cohort.subjects[rows]) if self.balance_sites else None

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        inputs, unit = self._inputs(cohort, rows)
        scores = inputs @ self.weights + self.offset
        if is_number(self.fitted_target):
            return scores.clip(*self.limits)[unit]
        return (expit(scores) if scores.ndim == 1 else softmax(scores, 1))[unit]

    def predict_permuted(
        self, cohort: Cohort, train: np.ndarray, test: np.ndarray, labellings: np.ndarray, seed: int = 0
    ) -> np.ndarray:
        """``(labelling, test row)``: what ``fit`` and ``predict`` give under each of ``labellings``.

        Each has a label of 0 or 1 for every segment of the cohort. All that needs no label is done once.
        """
        model = self.fresh()
        known, first, units = model._training_rows(cohort, train)
        labels = np.asarray(labellings)[:, first].astype(int)
        fits = model._group_fits(cohort, known, first, labels, units)
        inputs, unit = model._inputs(cohort, test)
        return expit(fits.duals @ (known @ inputs.T) + fits.offsets[:, None])[:, unit]

    def meet_site(self, cohorts: Sequence[Cohort]) -> None:
        if self.per_site:
            batch = [self.described(cohort, np.arange(len(cohort))).values for cohort in cohorts]
            self._met = _batch_scaling(np.concatenate(batch), "this batch")

    def join_site(self, name: str) -> None:
        if self.per_site:
            sites = self.sites.tolist()
            if name not in sites:
                raise SzdlError(
                    f"This model was not trained on a site named {name}. Name one of {format_list(sites, 20)}, or "
                    "give recordings of the new site to standardise by."
                )
            self._met = self.scalings[sites.index(name)]

    def _sites(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        if not self.per_site:
            return np.full(len(rows), "")
        subjects = cohort.subjects[rows]
        sites = cohort.design.column("site", subjects).astype(str)
        if unknown := sorted(set(subjects[sites == UNKNOWN_SITE])):
            raise SzdlError(
                f"The column site is blank for {format_list(unknown)}. "
                "Fill it in, or leave them out with data.exclude."
            )
        return np.where(sites == "", cohort.name, sites)

    def _training_rows(self, cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit the scalings. For each subject: the standardised row, a segment, and the unit."""
        recordings = self.described(cohort, rows)
        values, first, _ = group_means(_joined(recordings.values), cohort.subjects[recordings.first])
        first = recordings.first[first]
        units = cohort.design.column("unit", cohort.subjects[first])
        if len(set(units)) < 2:
            raise SzdlError(
                "This model leaves out training subjects to choose its penalty, so it needs two who do not "
                "belong together, and a fold has no such two. Use more subjects, or more folds."
            )
        self.sites, site = np.unique(self._sites(cohort, first), return_inverse=True)
        widths = _widths(recordings.values)
        self.scalings = np.array([_scaling(values[site == index], widths) for index in range(site.max() + 1)])
        inputs = (values - self.scalings[site, 0]) / self.scalings[site, 1]
        if self.per_site and not cohort.design.sites and cohort.name not in self.sites:
            # A cohort of one site is known by its own name too.
            self.sites, self.scalings = np.append(self.sites, cohort.name), self.scalings[[0, 0]]
        return inputs, first, units

    def _inputs(self, cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A standardised row for each recording, and each segment's row."""
        recordings = self.described(cohort, rows)
        values, sites = _joined(recordings.values), self._sites(cohort, recordings.first)
        if values.shape[1] != self.scalings.shape[-1]:
            raise SzdlError(
                f"This model was fitted on other channels or at another rate than these "
                f"{len(cohort.channels)} at {cohort.sfreq:g} Hz. Prepare the recordings as in its training."
            )
        scalings = dict(zip(self.sites.tolist(), self.scalings, strict=True))
        for site in set(sites.tolist()):
            here = sites == site
            scaling = scalings.get(site) if self._met is None else self._met
            centre, scale = _batch_scaling(recordings.values[here], site) if scaling is None else scaling
            values[here] = (values[here] - centre) / scale
        return values, recordings.unit

    @property
    def _state(self) -> tuple[str, ...]:
        return (*_STATE, "limits") if is_number(self.fitted_target) else _STATE

    def write_state(self, folder: Path) -> None:
        arrays = {name: getattr(self, name) for name in self._state}
        np.savez(folder / "ridge.npz", allow_pickle=False, **arrays)

    def read_state(self, folder: Path, trusted: bool) -> None:
        vars(self).update(zip(self._state, read_arrays(folder / "ridge.npz", *self._state), strict=True))

    def named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]] | None:
        """The spectra, which a reader can place."""
        places = {"spectrum": cohort.channels, "mean_spectrum": ["all channels"]}
        block = next((name for name in places if name in self.blocks), None)
        if block is None:
            return None
        recordings, freqs = (
            self.described(cohort, np.arange(len(cohort))),
            frequencies(self._steady(cohort).fmax),
        )
        names = [f"log relative power at {freq:g} Hz, {place}" for place in places[block] for freq in freqs]
        return recordings.values[block][recordings.unit], names


def _require_two_of_each(labellings: np.ndarray, n_groups: int) -> None:
    if (smaller := min((labellings == label).sum(1).min() for label in range(n_groups))) < 2:
        raise SzdlError(
            "This model calibrates itself on its training subjects, so it needs two of each group, and "
            f"a fold has {smaller} of one. Use more subjects, or more folds."
        )


def _widths(records: np.ndarray) -> list[int]:
    return [records[name].shape[1] for name in records.dtype.names or ()]


def _joined(records: np.ndarray) -> np.ndarray:
    return np.hstack([records[name] for name in records.dtype.names or ()], dtype=float)


def _scaling(values: np.ndarray, widths: list[int]) -> np.ndarray:
    """The centre and the scale that give each block the same share of a total variance of about one.

    A feature that hardly varies is not blown up to the size of the others: it would be rounding.
    """
    variances = np.split(values.var(0), np.cumsum(widths)[:-1])
    floored = [(own + 0.01 * own.mean() + 1e-6) * len(own) * len(widths) for own in variances]
    return np.array([values.mean(0), np.sqrt(np.concatenate(floored))])


def _batch_scaling(records: np.ndarray, site: str) -> np.ndarray:
    if len(records) < _LEAST_BATCH:
        raise SzdlError(
            f"With model.per_site=true a new site is standardised by its own recordings, and {site} has "
            f"{len(records)}. Give {_LEAST_BATCH} or more at once, of both groups, or train without it."
        )
    return _scaling(_joined(records), _widths(records))
