"""Fine-tune a network that was trained at one site on the few subjects of another."""

import matplotlib.pyplot as plt

import szdl

large = szdl.load("demo", "data.subjects=30", "data.seconds=10", "data.seed=1")
small = szdl.load("demo", "data.subjects=12", "data.seconds=10", "data.seed=2")
earlier = szdl.train("compact_cnn", large, "cv=holdout", "trainer.max_epochs=6", "model.batch_size=8")

# Both simulations name their subjects sim000, sim001 and so on. Without design.namesakes=different, szdl
# would assume that they are the same subjects and refuse to test on them. It still compares their signals.
settings = ["cv.folds=2", "trainer.max_epochs=3", "design.namesakes=different"]
runs = {
    "from the earlier run": szdl.train("compact_cnn", small, settings, {"start_from": earlier.folder}),
    "from random weights": szdl.train("compact_cnn", small, settings),
}

figure, axes = plt.subplots(layout="constrained")
for name, run in runs.items():
    print(f"{name}: {run.headline}")
    curve = run.curves["repeat0_fold0"]
    axes.plot(curve["epoch"], curve["train_loss"], "o-", label=name)
axes.set(xlabel="Epoch", ylabel="Training loss", title="Simulated data")
axes.legend()
figure.savefig("fine_tuning.png")
