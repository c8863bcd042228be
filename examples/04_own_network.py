"""Cross-validate your own torch module. szdl creates it anew in each fold and trains it with Lightning."""

import matplotlib.pyplot as plt
from torch import Tensor, nn

import szdl


class LogPowerNet(nn.Module):
    """Classifies the log power of learned filters. szdl passes the constructor's arguments by name."""

    def __init__(self, n_channels: int, sfreq: float, n_outputs: int) -> None:
        super().__init__()
        self.filters = nn.Conv1d(n_channels, 8, round(sfreq / 4), stride=4)
        self.head = nn.Linear(8, n_outputs)

    def forward(self, signal: Tensor) -> Tensor:
        return self.head(self.filters(signal).square().mean(-1).add(1e-6).log())


run = szdl.train(LogPowerNet, szdl.load("demo"), "cv.folds=2", "trainer.max_epochs=8", "model.batch_size=8")
print(run.headline)

figure, axes = plt.subplots(layout="constrained")
for fold, curve in run.curves.items():
    axes.plot(curve["epoch"], curve["train_loss"], label=fold)
axes.set(xlabel="Epoch", ylabel="Training loss", title="Simulated data")
axes.legend()
figure.savefig("own_network.png")
