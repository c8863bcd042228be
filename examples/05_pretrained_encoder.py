"""Compare a frozen CBraMod encoder with the baseline. This needs the extra `braindecode`.

Pass the published weights or a folder: `python 05_pretrained_encoder.py braindecode/cbramod-pretrained`.
Without an argument, a small untrained encoder is used, which shows the steps but says nothing about CBraMod.
"""

import sys

import matplotlib.pyplot as plt
from braindecode.models import CBraMod

import szdl

weights = sys.argv[1] if len(sys.argv) > 1 else "untrained_checkpoint"
if len(sys.argv) == 1:
    print("No weights were named, so this uses a small untrained encoder.")
    CBraMod(n_outputs=2, n_layer=1, dim_feedforward=32, return_encoder_output=True).save_pretrained(weights)

cohort = szdl.load("demo", "data.seconds=10")  # szdl converts it to the encoder's rate and unit.
runs = {
    weights: szdl.train("cbramod", cohort, "cv.folds=2", {"model.network.weights": weights}),
    "band_forest": szdl.train("band_forest", cohort, "cv.folds=2", "model.trees=50"),
}

figure, axes = plt.subplots(figsize=(6, 2), layout="constrained")
for name, run in runs.items():
    print(f"{name}: {run.headline}")
    axes.plot(run.headline.interval, [name, name], color="grey")
    axes.plot(run.headline.value, name, "o", color="C0")
axes.set(xlabel="AUC with its 95 % confidence interval", title="Simulated data", ymargin=0.5)
figure.savefig("pretrained_encoder.png")
