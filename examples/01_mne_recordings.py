"""Train on MNE recordings, print the score, and predict a new subject.

The recordings are simulated: patients have more theta power. Replace them with your own `Raw` objects.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
import polars as pl

import szdl

random = np.random.default_rng(0)
info = mne.create_info(["F3", "Fz", "F4", "C3", "Cz", "C4"], 128, "eeg")


def simulate_recording(is_patient: bool) -> mne.io.RawArray:
    noise = random.standard_normal((2, 6, 20 * 128))
    theta = mne.filter.filter_data(noise[0], 128, 4, 8, verbose="error")
    volts = 1e-5 * (noise[1] + theta * random.uniform(0.5, 1.5) * (1 + is_patient))
    return mne.io.RawArray(volts, info.copy(), verbose="error")


subject_ids = [f"p{number:02d}" for number in range(20)]
participants = pl.DataFrame({"id": subject_ids, "diagnosis": ["control", "patient"] * 10})
raws = [simulate_recording(diagnosis == "patient") for diagnosis in participants["diagnosis"]]
raws[0].set_annotations(mne.Annotations([3], [1], ["BAD_blink"]))  # szdl excludes this second.

cohort = szdl.load(raws, labels=participants["diagnosis"], subjects=participants["id"], simulated=True)
run = szdl.train("invariant", cohort, "cv.folds=4")
print(run.headline)

[prediction] = szdl.open_run(run.folder).predict(simulate_recording(is_patient=True))
print(f"Probability for a new patient: {prediction.probability:.2f}. {prediction.notice}")

subject_means = run.predictions.group_by("subject", "label").agg(pl.mean("probability")).sort("probability")
figure, axes = plt.subplots(layout="constrained")
colours = [f"C{label}" for label in subject_means["label"]]
axes.barh(subject_means["subject"], subject_means["probability"], color=colours)
axes.set(xlabel="Probability of being a patient (test set)", title="Simulated patients are orange")
figure.savefig("mne_recordings.png")
