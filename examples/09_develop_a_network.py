"""Develop a network on time-frequency images: check that it can learn, watch it train, and then tune it."""

import matplotlib.pyplot as plt
from torch import Tensor, nn

import szdl


class RowNet(nn.Module):
    """Mixes the electrodes, averages over time, and classifies the resulting spectra."""

    def __init__(self, input_shape: tuple[int, int, int], n_outputs: int, width: int = 4) -> None:
        super().__init__()
        n_planes, n_frequencies, _ = input_shape
        self.mix = nn.Conv2d(n_planes, width, 1)
        self.head = nn.Linear(width * n_frequencies, n_outputs)

    def forward(self, image: Tensor) -> Tensor:
        return self.head(self.mix(image).mean(-1).flatten(1))


cohort = szdl.load("demo", "data.effect=2", "data.seconds=20")
settings = "cv.folds=2 model.frontend.size=null model.batch_size=16 model.learning_rate=0.02"

# A network that cannot fit one batch has a bug.
overfit = szdl.train(RowNet, cohort, settings, "debug=overfit", frontend="stft")

# Choose between ideas by the validation subjects' curves, and not by the test score.
settings += " trainer.max_epochs=6 model.augmentation.mixup=0.4"
watched = szdl.train(RowNet, cohort, settings, "model.validation=true", frontend="stft")

# Each fold chooses the width within its own training subjects, so this score can be reported.
run = szdl.train(RowNet, cohort, settings, "tune.model.network.width=[2,8]", frontend="stft")
print(run.headline)

figure, axes = plt.subplots(layout="constrained")
for fold, curve in watched.curves.items():
    axes.plot(curve["epoch"], curve["val_loss"], label=fold)
axes.set(xlabel="Epoch", ylabel="Validation loss", title="Simulated data")
axes.legend()
figure.savefig("develop_a_network.png")
