"""``model=invariant`` and ``portable``: a calibrated ridge model on equipment-independent features."""

from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np
from scipy.special import expit

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError, require_choice
from szdl.models.estimators.ridge import (
    RidgeFits,
    fit_binary_ridges,
    fit_multiclass_ridge,
    fit_ridge_regression,
)
from szdl.models.families.descriptor_linear import PER_SITE as PER_SITE
from szdl.models.families.descriptor_linear import LinearDescriptorModel, require_two_of_each_group
from szdl.models.families.descriptors import ANY_MONTAGE, BLOCKS
from szdl.models.outputs import is_regression
from szdl.specs import added


@dataclass(kw_only=True)
class Invariant(LinearDescriptorModel):
    """A ridge model on equipment-independent features (descriptors), with one sample per subject.

    The features are standardised so that each set (block), such as ``spectrum``, has the same total variance.

    The penalty and the calibration are chosen by leaving out one split group of training subjects at a time.

    Args:
        fmax: The highest frequency that is used, in hertz.
        blocks: The feature sets to use, as keys of ``descriptors.BLOCKS``.
        any_montage: Use whichever channels each cohort and each new file has. Only the blocks
            ``mean_spectrum`` and ``comodulation`` allow this.
        per_site: Standardise each site with its own recordings. A new site then needs a batch of recordings.
        balance_sites: Subtract the site's mean from each label, so that recognising the site gains nothing.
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
                    f"The block {name} in model.blocks has features for each channel, so all recordings need "
                    f"the same channels. Limit model.blocks to {', '.join(ANY_MONTAGE)}, or set "
                    "model.any_montage=false."
                )

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        self.fitted_target = cohort.target
        inputs, subject_rows, split_groups = self._fit_scalings(cohort, rows)
        labels = cohort.labels[subject_rows]
        if is_regression(cohort.target):
            fits = fit_ridge_regression(
                inputs, labels, split_groups, self._get_sites_to_balance(cohort, subject_rows)
            )
            self.limits = np.array([labels.min(), labels.max()])
        else:
            fits = self._fit_classifiers(cohort, inputs, subject_rows, labels[None], split_groups)
        # There is one ridge, or in multiclass classification one for each group.
        ridges = 0 if len(fits.duals) == 1 else slice(None)
        self.weights = (fits.duals[ridges] @ inputs).T
        self.offset = fits.offsets[ridges]
        self.chosen = {"penalty": float(fits.penalties[0]), "n_features": inputs.shape[1]}

    def _fit_classifiers(
        self,
        cohort: Cohort,
        inputs: np.ndarray,
        subject_rows: np.ndarray,
        labellings: np.ndarray,
        split_groups: np.ndarray,
    ) -> RidgeFits:
        """Fit calibrated ridge classifiers to each set of labels in ``labellings``, ``(labelling, subject)``.

        Binary labels give one model per set. Multiclass labels must be a single set, and give one model per
        group.
        """
        require_two_of_each_group(labellings, cohort.target.width)
        if cohort.target.width == 2 and not self.balance_sites:
            return fit_binary_ridges(inputs, labellings, split_groups)
        sites = self._get_sites_to_balance(cohort, subject_rows)
        fits = [astuple(fit_multiclass_ridge(inputs, labels, split_groups, sites)) for labels in labellings]
        return RidgeFits(*(np.concatenate(arrays) for arrays in zip(*fits, strict=True)))

    def predict_permuted(
        self, cohort: Cohort, train: np.ndarray, test: np.ndarray, labellings: np.ndarray, seed: int = 0
    ) -> np.ndarray:
        """Fit and predict for many sets of labels, sharing all other work. See ``Model.predict_permuted``."""
        model = self.clone()
        train_inputs, subject_rows, split_groups = model._fit_scalings(cohort, train)
        subject_labellings = np.asarray(labellings)[:, subject_rows].astype(int)
        fits = model._fit_classifiers(cohort, train_inputs, subject_rows, subject_labellings, split_groups)
        test_inputs, recording_of_row = model._standardize_recordings(cohort, test)
        scores = fits.duals @ (train_inputs @ test_inputs.T) + fits.offsets[:, None]
        return expit(scores)[:, recording_of_row]

    @property
    def descriptors(self) -> list[str]:
        return list(dict.fromkeys(self.blocks))

    @property
    def invariances(self) -> tuple[str, ...]:
        return (*super().invariances, "montage") if self.any_montage else super().invariances
