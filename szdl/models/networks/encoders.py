"""braindecode's pretrained EEG encoders, each given the rate, unit and channels that it was trained on."""

import inspect
import warnings
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from szdl.data.readers.channels import site
from szdl.data.store.cache import file_digest
from szdl.errors import SzdlError, first_line, format_list, require_choice
from szdl.files import read_json
from szdl.models.networks.braindecode import network_class
from szdl.models.networks.weights import checkpoint_files, read_weights

# All three were trained at 200 Hz, on patches of one second.
RATE = 200
# What a checkpoint says of its own signals and task, and not of the encoder.
_OF_THE_TASK = {"n_outputs", "n_times", "chs_info", "sfreq", "input_window_seconds", "braindecode_version"}


class Unscaled(nn.Identity):
    """The front-end of an encoder, which scales microvolts in its own way."""


class Body(nn.Module):
    """``(batch, channel, time)`` in microvolts to the mean of the encoder's tokens, ``(batch, feature)``.

    As it stands it serves CBraMod, which takes any channels, in units of 100 microvolts.
    """

    def __init__(
        self,
        architecture: str,
        options: dict[str, Any],
        channels: Sequence[str],
        sfreq: float,
        n_samples: int,
    ) -> None:
        super().__init__()
        self.ratio = Fraction(RATE / sfreq).limit_denominator(1024)
        self.length = int(n_samples * self.ratio) // RATE * RATE
        if not self.length:
            raise SzdlError(f"{architecture} needs segments of 1 s or more. Raise data.segment_seconds.")
        kind = network_class(architecture)
        signal = {
            "n_chans": self.choose(channels, options),
            "n_times": self.length,
            "sfreq": RATE,
            "n_outputs": 2,
        }
        self.encoder: Any = kind(**_with_classes(kind, options) | signal)
        self.encoder.final_layer = nn.Identity()

    def choose(self, channels: Sequence[str], options: dict[str, Any]) -> int:
        """Note how to use those channels. Returns the number that the encoder is built for."""
        return len(channels)

    def take(self, state: dict[str, Tensor], source: str) -> None:
        own = self.encoder.state_dict()
        if wrong := [key for key in own if key not in state or state[key].shape != own[key].shape]:
            raise SzdlError(
                f"The weights {source} do not fit {type(self.encoder).__name__} ({format_list(wrong)} are "
                "missing or of another shape). Set model.network.weights to a checkpoint of that encoder."
            )
        self.encoder.load_state_dict({key: state[key] for key in own})

    def prepared(self, signal: Tensor) -> Tensor:
        """At the encoder's rate, without offsets, in whole seconds."""
        from torchaudio.functional import resample

        signal = signal - signal.mean(-1, keepdim=True)
        if self.ratio != 1:
            old, new = self.ratio.denominator, self.ratio.numerator
            signal = resample(signal, old, new, lowpass_filter_width=32, rolloff=0.95)
        return signal[..., : self.length]

    def tokens(self, signal: Tensor) -> Tensor:
        return self.encoder(signal / 100, return_features=True)["features"]

    def forward(self, signal: Tensor) -> Tensor:
        with torch.autocast(signal.device.type, enabled=False):
            signal = self.prepared(signal.float())
        tokens = self.tokens(signal)
        return tokens.reshape(len(tokens), -1, tokens.shape[-1]).mean(1)


class LabramBody(Body):
    """LaBraM has an embedding for each electrode, found by name, and takes units of 100 microvolts."""

    def choose(self, channels: Sequence[str], options: dict[str, Any]) -> int:
        from braindecode.models.labram import LABRAM_CHANNEL_ORDER

        known = {name.upper() for name in LABRAM_CHANNEL_ORDER}
        self.names = [name.upper() if name.upper() in known else site(name) for name in channels]
        if unknown := [name for name, own in zip(channels, self.names, strict=True) if own not in known]:
            raise SzdlError(
                f"LaBraM knows no electrode {format_list(unknown)}. Choose 10-20 channels with data.channels=[...], "
                "or use model=cbramod, which takes any."
            )
        return len(channels)

    def take(self, state: dict[str, Tensor], source: str) -> None:
        """It also has an embedding for each second, of which shorter segments use the first."""
        wanted, known = self.encoder.temporal_embedding, state.get("temporal_embedding")
        if known is not None and known.shape[1] < wanted.shape[1]:
            raise SzdlError(
                f"The weights {source} take {known.shape[1] - 1} s at most. Lower data.segment_seconds."
            )
        super().take(
            state if known is None else state | {"temporal_embedding": known[:, : wanted.shape[1]]}, source
        )

    def tokens(self, signal: Tensor) -> Tensor:
        return self.encoder(signal / 100, return_features=True, ch_names=self.names)["features"]


class BiotBody(Body):
    """BIOT takes bipolar derivations, each over the 95th percentile of its magnitude.

    Those that the channels allow are formed, and each gets its own token.
    """

    def choose(self, channels: Sequence[str], options: dict[str, Any]) -> int:
        from braindecode.models.biot import BIOT_CHANNEL_ORDER

        rows = {site(name): row for row, name in enumerate(channels)}
        pairs = [
            [site(end) for end in name.split("-")] for name in BIOT_CHANNEL_ORDER[: options.get("n_chans")]
        ]
        self.used = [index for index, pair in enumerate(pairs) if set(pair) <= rows.keys()]
        if not self.used:
            raise SzdlError(
                f"BIOT needs a bipolar pair such as F3-C3, and none can be formed of {format_list(channels, 8)}. "
                "Use model=cbramod, which takes any channels."
            )
        self.plus, self.minus = ([rows[pairs[index][end]] for index in self.used] for end in (0, 1))
        return len(pairs)

    def prepared(self, signal: Tensor) -> Tensor:
        bipolar = super().prepared(signal[:, self.plus] - signal[:, self.minus])
        return bipolar / (bipolar.abs().quantile(0.95, -1, keepdim=True) + 1e-8)

    def tokens(self, signal: Tensor) -> Tensor:
        # braindecode looks up the token of the n-th series in this table.
        self.encoder.encoder.index.data[: len(self.used)] = torch.tensor(self.used)
        return self.encoder(signal, return_features=True)["features"]


BODIES = {"CBraMod": Body, "Labram": LabramBody, "BIOT": BiotBody}


class Encoder(nn.Module):
    """``body`` maps segments to embeddings, and ``head`` maps those to the outputs.

    Args:
        weights: a name on the Hugging Face hub, a folder, or None to ask for random weights.
        options: arguments of braindecode's class. ``settled`` adds the checkpoint's own, and its ``digest``.
        pretrained: False when a saved model is about to supply the weights.
    """

    def __init__(
        self,
        *,
        architecture: str,
        weights: str | None,
        sfreq: float,
        input_shape: tuple[int, ...],
        channels: Sequence[str] = (),
        options: dict[str, Any] | None = None,
        digest: str | None = None,
        n_outputs: int = 2,
        pretrained: bool = True,
    ) -> None:
        super().__init__()
        require_choice("model.network.architecture", architecture, BODIES)
        self.weights_digest = None
        try:
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                self.body = BODIES[architecture](
                    architecture, options or {}, channels, sfreq, input_shape[-1]
                )
                width = self.body.eval()(torch.zeros(1, *input_shape)).shape[1]
        except SzdlError:
            raise
        except (TypeError, ValueError, RuntimeError, AssertionError) as error:
            raise SzdlError(
                f"{architecture} cannot take segments of shape {input_shape} ({first_line(error)}). "
                "Check model.network.weights and model.network.options."
            ) from error
        if pretrained and weights is not None:
            path = checkpoint_files(weights)[1]
            self.weights_digest = file_digest(path)
            if digest not in (None, self.weights_digest):
                raise SzdlError(f"The weights {weights} have changed since this run began. Restore them.")
            self.body.take(read_weights(path), weights)
        self.head = nn.Linear(width, n_outputs)
        self.train()

    @staticmethod
    def settled(settings: dict[str, Any]) -> dict[str, Any]:
        """What the checkpoint adds to ``settings``. With that, a saved model opens without it."""
        require_choice("model.network.architecture", settings.get("architecture"), BODIES)
        if settings.get("weights") is None or settings.get("digest"):
            return {}
        config, weights = checkpoint_files(str(settings["weights"]))
        takes = inspect.signature(network_class(settings["architecture"]).__init__).parameters
        own = {key: value for key, value in read_json(config).items() if key in takes.keys() - _OF_THE_TASK}
        source = Path(str(settings["weights"])).expanduser()
        return {
            "weights": str(source.absolute()) if source.exists() else settings["weights"],
            "options": own | (settings.get("options") or {}),
            "digest": file_digest(weights),
        }

    def forward(self, signal: Tensor) -> Tensor:
        return self.head(self.body(signal))


def _with_classes(kind: type, options: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint names its activations and norms. Only torch's own are looked up."""
    defaults = {name: own.default for name, own in inspect.signature(kind.__init__).parameters.items()}  # type: ignore[misc]
    found = dict(options)
    for name, value in options.items():
        if isinstance(value, str) and isinstance(defaults.get(name), type):
            found[name] = getattr(nn, value.rpartition(".")[2], None)
            if not isinstance(found[name], type):
                raise SzdlError(
                    f"The encoder's {name}, {value}, is no layer of torch.nn, so it is not loaded."
                )
    return found
