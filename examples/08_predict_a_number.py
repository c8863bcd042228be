"""Regression: predict age from arrays in volts. In this simulation, the alpha rhythm slows with age."""

import matplotlib.pyplot as plt
import numpy as np
import polars as pl

import szdl

random = np.random.default_rng(0)
participants = pl.DataFrame(
    {"id": [f"p{n:02d}" for n in range(30)], "age": random.integers(20, 80, 30), "sex": ["f", "m"] * 15}
)


def simulate_recording(age: int) -> np.ndarray:
    """Simulate 10 s of four channels at 128 Hz."""
    freqs = np.fft.rfftfreq(1280, 1 / 128)
    alpha_peak = 12 - age / 20 - random.normal(0, 0.3)
    amplitude = 1 / (1 + freqs) + np.exp(-((freqs - alpha_peak) ** 2) / 2)
    return 5e-5 * np.fft.irfft(np.fft.rfft(random.standard_normal((4, 1280))) * amplitude)


arrays = [simulate_recording(age) for age in participants["age"]]
cohort = szdl.load(
    arrays,
    labels="age",
    covariates=participants,
    sfreq=128,
    channels=["P3", "P4", "O1", "O2"],
    unit="V",
    simulated=True,
)
run = szdl.train("invariant", cohort, "cv.folds=3")
print(run.headline)

subject_means = run.predictions.group_by("subject").agg(pl.mean("label", "prediction"))
figure, axes = plt.subplots(layout="constrained")
axes.scatter(subject_means["label"], subject_means["prediction"])
axes.axline((50, 50), slope=1, color="grey")
axes.set(xlabel="Age", ylabel="Predicted age (test set)", title="Simulated data")
figure.savefig("predict_a_number.png")
