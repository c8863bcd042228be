"""The references for szdl's methods and datasets. Text cites them by author and year."""

from collections.abc import Iterator, Mapping
from typing import Any

from szdl.reporting.prose import get_class_name, join_phrases

# By the label with which the text cites them. Check an entry against its source before adding it.
REFERENCES = {
    "Akiba et al. 2019": "Akiba T, Sano S, Yanase T, Ohta T, Koyama M (2019). Optuna: a next-generation "
    "hyperparameter optimization framework. Proceedings of KDD 2019, 2623-2631. doi:10.1145/3292500.3330701",
    "Austin et al. 2025": "Austin GI, Pe'er I, Korem T (2025). Distributional bias compromises leave-one-out "
    "cross-validation. Science Advances 11, eadx6976. doi:10.1126/sciadv.adx6976",
    "Bengio and Grandvalet 2004": "Bengio Y, Grandvalet Y (2004). No unbiased estimator of the variance of "
    "K-fold cross-validation. Journal of Machine Learning Research 5, 1089-1105.",
    "Bigdely-Shamlo et al. 2015": "Bigdely-Shamlo N, Mullen T, Kothe C, Su KM, Robbins KA (2015). The PREP "
    "pipeline: standardized preprocessing for large-scale EEG analysis. Frontiers in Neuroinformatics 9, 16. "
    "doi:10.3389/fninf.2015.00016",
    "Breiman 2001": "Breiman L (2001). Random forests. Machine Learning 45, 5-32. "
    "doi:10.1023/A:1010933404324",
    "Collins et al. 2024": "Collins GS, Moons KGM, Dhiman P, et al. (2024). TRIPOD+AI statement: updated "
    "guidance for reporting clinical prediction models that use regression or machine learning methods. "
    "BMJ 385, e078378. doi:10.1136/bmj-2023-078378",
    "Gramfort et al. 2013": "Gramfort A, et al. (2013). MEG and EEG data analysis with MNE-Python. Frontiers "
    "in Neuroscience 7, 267. doi:10.3389/fnins.2013.00267",
    "Holm 1979": "Holm S (1979). A simple sequentially rejective multiple test procedure. Scandinavian "
    "Journal of Statistics 6, 65-70.",
    "Janes and Pepe 2009": "Janes H, Pepe MS (2009). Adjusting for covariate effects on classification "
    "accuracy using the covariate-adjusted receiver operating characteristic curve. Biometrika 96, 371-382. "
    "doi:10.1093/biomet/asp002",
    "Jas et al. 2017": "Jas M, Engemann DA, Bekhti Y, Raimondo F, Gramfort A (2017). Autoreject: automated "
    "artifact rejection for MEG and EEG data. NeuroImage 159, 417-429. doi:10.1016/j.neuroimage.2017.06.030",
    "Khare et al. 2021": "Khare SK, Bajaj V, Acharya UR (2021). SPWVD-CNN for automated detection of "
    "schizophrenia patients using EEG signals. doi:10.1109/TIM.2021.3070608",
    "Koh et al. 2022": "Koh JEW, et al. (2022). Application of local configuration pattern for automated "
    "detection of schizophrenia with electroencephalogram signals. doi:10.1111/exsy.12957",
    "Li et al. 2018": "Li F, Morgan KL, Zaslavsky AM (2018). Balancing covariates via propensity score "
    "weighting. Journal of the American Statistical Association 113, 390-400. "
    "doi:10.1080/01621459.2016.1260466",
    "Newcombe 2006": "Newcombe RG (2006). Confidence intervals for an effect size measure based on the "
    "Mann-Whitney statistic. Part 2: asymptotic methods and evaluation. Statistics in Medicine 25, 559-573. "
    "doi:10.1002/sim.2324",
    "Paszke et al. 2019": "Paszke A, et al. (2019). PyTorch: an imperative style, high-performance deep "
    "learning library. Advances in Neural Information Processing Systems 32. arXiv:1912.01703",
    "Pedregosa et al. 2011": "Pedregosa F, et al. (2011). Scikit-learn: machine learning in Python. Journal "
    "of Machine Learning Research 12, 2825-2830.",
    "Pion-Tonachini et al. 2019": "Pion-Tonachini L, Kreutz-Delgado K, Makeig S (2019). ICLabel: an "
    "automated electroencephalographic independent component classifier, dataset, and website. NeuroImage "
    "198, 181-197. doi:10.1016/j.neuroimage.2019.05.026",
    "Rajesh and Sunil Kumar": "Rajesh KNVPS, Sunil Kumar T. Schizophrenia detection in adolescents from EEG "
    "signals using symmetrically weighted local binary patterns.",
    "Sharma and Acharya 2021": "Sharma M, Acharya UR (2021). Automated detection of schizophrenia using "
    "optimal wavelet-based l1 norm features extracted from single-channel EEG.",
    "Vinck et al. 2011": "Vinck M, Oostenveld R, van Wingerden M, Battaglia F, Pennartz CM (2011). An "
    "improved index of phase-synchronization for electrophysiological data in the presence of "
    "volume-conduction, noise and sample-size bias. NeuroImage 55, 1548-1565. "
    "doi:10.1016/j.neuroimage.2011.01.055",
    "Welch 1967": "Welch PD (1967). The use of fast Fourier transform for the estimation of power spectra: a "
    "method based on time averaging over short, modified periodograms. IEEE Transactions on Audio and "
    "Electroacoustics 15, 70-73. doi:10.1109/TAU.1967.1161901",
    "Westfall and Young 1993": "Westfall PH, Young SS (1993). Resampling-Based Multiple Testing: Examples "
    "and Methods for p-Value Adjustment. Wiley, New York.",
    "Winkler et al. 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). Permutation "
    "inference for the general linear model. NeuroImage 92, 381-397. doi:10.1016/j.neuroimage.2014.01.060",
    "Yadav 2022": "Yadav H (2022). Multivariate multiscale entropy based schizophrenia detection from "
    "multichannel EEG signals. Dissertation, National Institute of Technology Hamirpur.",
}

_KAGGLE = (
    "Roach, Ford and colleagues",
    "Roach, Ford and colleagues. Kaggle datasets broach/button-tone-sz and broach/buttontonesz2.",
)
# By a built-in dataset's class: the label and the reference.
_DATA_REFERENCES = {
    "Moscow": (
        "Gorbachevskaya and Borisov",
        "Gorbachevskaya and Borisov. EEG recordings of Moscow State University. "
        "http://brain.bio.msu.ru/eeg_schizophrenia.htm",
    ),
    "Semmelweis": (
        "Racz et al. 2025",
        "Racz FS, Farkas K, Becske M, et al. (2025). Reduced temporal variability of cortical "
        "excitation/inhibition ratio in schizophrenia. Schizophrenia 11, 20. doi:10.1038/s41537-025-00568-3",
    ),
    "Warsaw": (
        "Olejarczyk and Jernajczyk 2017",
        "Olejarczyk E, Jernajczyk W (2017). EEG in schizophrenia. RepOD. doi:10.18150/repod.0107441",
    ),
    "Kaggle": _KAGGLE,
    "KaggleErp": _KAGGLE,
}


def cite_data(record: Mapping[str, Any]) -> dict[str, str]:
    """Find the references for a run's data. Every citation of data comes from this function.

    Args:
        record: The content of run.json.

    Returns:
        Each reference by its label. It is empty for data whose source szdl does not know.
    """
    citations = dict(_cite_source(source) for source in record["cohort"].get("sources") or [])
    for spec in list_dataset_specs(record.get("dataset")):
        if str(spec["_target_"]).startswith("szdl.") and get_class_name(spec) in _DATA_REFERENCES:
            label, reference = _DATA_REFERENCES[get_class_name(spec)]
            citations[label] = reference
    return citations


def list_dataset_specs(value: Any) -> Iterator[dict[str, Any]]:
    """Yield a dataset's spec, and then those of the datasets that it combines."""
    if isinstance(value, dict):
        if "_target_" in value:
            yield value
        for part in value.values():
            yield from list_dataset_specs(part)


def list_cited_references(text: str, data_references: Mapping[str, str]) -> list[str]:
    """List the references that a text cites, in alphabetical order.

    Args:
        text: Prose that cites references by their labels.
        data_references: The result of ``cite_data``.

    Returns:
        The full references.
    """
    references = REFERENCES | dict(data_references)
    return sorted({reference for label, reference in references.items() if label in text}, key=str.casefold)


def _cite_source(source: Mapping[str, Any]) -> tuple[str, str]:
    """Make a dataset's in-text citation and full reference from its metadata, such as authors and DOI."""
    authors, name = source.get("authors") or [], source.get("name") or "Dataset"
    credit = f"{authors[0]} et al." if len(authors) > 2 else join_phrases(authors) or name
    parts = [
        ", ".join(authors),
        str(source.get("year") or ""),
        name,
        source.get("licence") and f"Licence: {source['licence']}",
        source.get("doi") and f"doi:{source['doi'].removeprefix('doi:')}",
    ]
    return f"{credit} {source.get('year') or ''}".strip(), ". ".join(filter(None, parts))
