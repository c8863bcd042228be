"""From MNE's recordings to a score, and to a prediction for somebody new.

The recordings are simulated: patients have more theta. Put your own `Raw` objects in their place.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
import polars as pl

import szdl

random = np.random.default_rng(0)
info = mne.create_info(["F3", "Fz", "F4", "C3", "Cz", "C4"], 128, "eeg")


def recording(is_patient: bool) -> mne.io.RawArray:
    noise = random.standard_normal((2, 6, 20 * 128))
    theta = mne.filter.filter_data(noise[0], 128, 4, 8, verbose="error")
    volts = 1e-5 * (noise[1] + theta * random.uniform(0.5, 1.5) * (1 + is_patient))
    return mne.io.RawArray(volts, info.copy(), verbose="error")


people = pl.DataFrame({"id": [f"p{n:02d}" for n in range(20)], "diagnosis": ["control", "patient"] * 10})
raws = [recording(diagnosis == "patient") for diagnosis in people["diagnosis"]]
raws[0].set_annotations(mne.Annotations([3], [1], ["BAD_blink"]))  # This second is left out.

cohort = szdl.load(raws, labels=people["diagnosis"], subjects=people["id"], simulated=True)
run = szdl.train("invariant", cohort, "cv.folds=4")
print(run.headline)

[new] = szdl.open_run(run.folder).predict(recording(is_patient=True))
print(f"A new patient: {new.probability:.2f}. {new.notice}")

tested = run.predictions.group_by("subject", "label").agg(pl.mean("probability")).sort("probability")
figure, axes = plt.subplots(layout="constrained")
axes.barh(tested["subject"], tested["probability"], color=[f"C{label}" for label in tested["label"]])
axes.set(xlabel="Probability of being a patient, when held out", title="Simulated patients are orange")
figure.savefig("mne_recordings.png")
