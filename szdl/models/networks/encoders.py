"""braindecode's pretrained EEG encoders, each given the rate, unit and channels that it was trained on."""

import inspect
import warnings
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from szdl.data.readers.channels import canonical_channel
from szdl.data.store.cache import file_digest
from szdl.errors import SzdlError, first_line, format_list, require_choice
from szdl.files import read_json
from szdl.models.networks.braindecode import find_braindecode_class
from szdl.models.networks.weights import fetch_checkpoint, read_weights

# All three encoders were trained at 200 Hz, on patches of one second.
ENCODER_SFREQ = 200
# These keys of a checkpoint's config describe its training signals and task, and not the encoder.
_TASK_KEYS = {"n_outputs", "n_times", "chs_info", "sfreq", "input_window_seconds", "braindecode_version"}


class Unscaled(nn.Identity):
    """The front-end for encoders. It changes nothing, because each encoder scales microvolts itself."""


class EncoderBody(nn.Module):
    """Maps ``(batch, channel, time)`` in microvolts to the mean of an encoder's tokens, ``(batch, feature)``.

    This class serves CBraMod, which takes any channels, in units of 100 microvolts. Subclasses adapt it to
    the other encoders.

    Args:
        architecture: The name of the encoder's class in braindecode.
        options: Further arguments for that class.
        channels: The names of the cohort's channels.
        sfreq: The cohort's sampling rate in hertz.
        n_samples: The length of a segment at that rate.

    Attributes:
        ratio: The encoder's rate divided by the cohort's.
        length: The number of resampled samples that are used, which is a whole number of seconds.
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
        self.ratio = Fraction(ENCODER_SFREQ / sfreq).limit_denominator(1024)
        self.length = int(n_samples * self.ratio) // ENCODER_SFREQ * ENCODER_SFREQ
        if not self.length:
            raise SzdlError(f"{architecture} needs segments of 1 s or more. Raise data.segment_seconds.")
        encoder_class = find_braindecode_class(architecture)
        signal_arguments = {
            "n_chans": self.match_channels(channels, options),
            "n_times": self.length,
            "sfreq": ENCODER_SFREQ,
            "n_outputs": 2,
        }
        self.encoder: Any = encoder_class(**_resolve_layer_names(encoder_class, options) | signal_arguments)
        self.encoder.final_layer = nn.Identity()

    @staticmethod
    def find_inputs(channels: Sequence[str], options: dict[str, Any]) -> Any:
        """Map channel names to the encoder's inputs, or raise ``SzdlError`` if it cannot use them.

        CBraMod accepts any channels, so this base class returns the names unchanged.
        """
        return list(channels)

    def match_channels(self, channels: Sequence[str], options: dict[str, Any]) -> int:
        """Store how the cohort's channels map to the encoder's inputs, and return its ``n_chans``."""
        return len(channels)

    def load_pretrained(self, state: dict[str, Tensor], source: str) -> None:
        """Load the encoder's part of a checkpoint's state dict. ``source`` names the checkpoint in errors."""
        expected = self.encoder.state_dict()
        wrong_keys = [key for key in expected if key not in state or state[key].shape != expected[key].shape]
        if wrong_keys:
            raise SzdlError(
                f"The weights {source} do not fit {type(self.encoder).__name__} ({format_list(wrong_keys)} "
                "are missing or of another shape). Set model.network.weights to a checkpoint of that encoder."
            )
        self.encoder.load_state_dict({key: state[key] for key in expected})

    def preprocess(self, signal: Tensor) -> Tensor:
        """Remove each channel's offset, resample to the encoder's rate, and crop to complete seconds."""
        from torchaudio.functional import resample

        signal = signal - signal.mean(-1, keepdim=True)
        if self.ratio != 1:
            signal = resample(
                signal, self.ratio.denominator, self.ratio.numerator, lowpass_filter_width=32, rolloff=0.95
            )
        return signal[..., : self.length]

    def compute_tokens(self, signal: Tensor) -> Tensor:
        """Return the encoder's tokens for preprocessed signals, shape ``(batch, ..., feature)``."""
        return self.encoder(signal / 100, return_features=True)["features"]

    def forward(self, signal: Tensor) -> Tensor:
        with torch.autocast(signal.device.type, enabled=False):
            signal = self.preprocess(signal.float())
        tokens = self.compute_tokens(signal)
        return tokens.reshape(tokens.shape[0], -1, tokens.shape[-1]).mean(1)


class LabramBody(EncoderBody):
    """LaBraM, which looks up an embedding for each electrode by name, and takes units of 100 microvolts."""

    @staticmethod
    def find_inputs(channels: Sequence[str], options: dict[str, Any]) -> list[str]:
        """Return LaBraM's name for each channel."""
        from braindecode.models.labram import LABRAM_CHANNEL_ORDER

        supported = {name.upper() for name in LABRAM_CHANNEL_ORDER}
        names = [name.upper() if name.upper() in supported else canonical_channel(name) for name in channels]
        unsupported = [
            channel for channel, name in zip(channels, names, strict=True) if name not in supported
        ]
        if unsupported:
            raise SzdlError(
                f"LaBraM knows no electrode {format_list(unsupported)}. Choose 10-20 channels with "
                "data.channels=[...], or use model=cbramod_encoder, which takes any."
            )
        return names

    def match_channels(self, channels: Sequence[str], options: dict[str, Any]) -> int:
        self.names = self.find_inputs(channels, options)
        return len(channels)

    def load_pretrained(self, state: dict[str, Tensor], source: str) -> None:
        """Load the checkpoint, keeping only as many temporal position embeddings as a segment needs.

        LaBraM has one such embedding for each second of its input.
        """
        if "temporal_embedding" in state:
            embeddings = state["temporal_embedding"]
            n_needed = self.encoder.temporal_embedding.shape[1]
            if embeddings.shape[1] < n_needed:
                raise SzdlError(
                    f"The weights {source} take {embeddings.shape[1] - 1} s at most. "
                    "Lower data.segment_seconds."
                )
            state = state | {"temporal_embedding": embeddings[:, :n_needed]}
        super().load_pretrained(state, source)

    def compute_tokens(self, signal: Tensor) -> Tensor:
        return self.encoder(signal / 100, return_features=True, ch_names=self.names)["features"]


class BiotBody(EncoderBody):
    """BIOT, which takes bipolar derivations, each divided by the 95th percentile of its magnitude.

    BIOT was trained on a fixed list of derivations, such as F3-C3. Only those whose two electrodes are both
    in the cohort are computed, and each is given its pretrained channel embedding.

    Attributes:
        used: The indices of those derivations among BIOT's.
        plus: The index of each derivation's first channel.
        minus: The index of the channel that is subtracted from it.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._select_channel_tokens()
        self.register_load_state_dict_post_hook(BiotBody._select_channel_tokens)

    @staticmethod
    def find_inputs(channels: Sequence[str], options: dict[str, Any]) -> list[list[int] | None]:
        """Return for each of BIOT's derivations the indices of its two channels, or None if one is absent."""
        from braindecode.models.biot import BIOT_CHANNEL_ORDER

        indices = {canonical_channel(name): index for index, name in enumerate(channels)}
        pairs = [
            [canonical_channel(electrode) for electrode in derivation.split("-")]
            for derivation in BIOT_CHANNEL_ORDER[: options.get("n_chans")]
        ]
        inputs = [[indices[name] for name in pair] if set(pair) <= indices.keys() else None for pair in pairs]
        if not any(inputs):
            raise SzdlError(
                "BIOT needs a bipolar pair such as F3-C3, and none can be formed from "
                f"{format_list(channels, 9)}. If the recordings have such pairs, select them, as in "
                "data.channels=[F3,C3,P3,F4,C4,P4]. "
                "Otherwise use model=cbramod_encoder, which takes any channels."
            )
        return inputs

    def match_channels(self, channels: Sequence[str], options: dict[str, Any]) -> int:
        pairs = self.find_inputs(channels, options)
        self.used = [index for index, pair in enumerate(pairs) if pair]
        self.plus = [pair[0] for pair in pairs if pair]
        self.minus = [pair[1] for pair in pairs if pair]
        return len(pairs)

    def load_pretrained(self, state: dict[str, Tensor], source: str) -> None:
        super().load_pretrained(state, source)
        self._select_channel_tokens()

    def _select_channel_tokens(self, *_: Any) -> None:
        """Tell braindecode which of BIOT's channel embeddings belongs to each derivation in ``used``.

        Loading weights overwrites this index, so the method is called again afterwards.
        """
        self.encoder.encoder.index.data[: len(self.used)] = torch.tensor(self.used)

    def preprocess(self, signal: Tensor) -> Tensor:
        bipolar = super().preprocess(signal[:, self.plus] - signal[:, self.minus])
        return bipolar / (bipolar.abs().quantile(0.95, -1, keepdim=True) + 1e-8)

    def compute_tokens(self, signal: Tensor) -> Tensor:
        return self.encoder(signal, return_features=True)["features"]


BODIES: dict[str, type[EncoderBody]] = {"CBraMod": EncoderBody, "Labram": LabramBody, "BIOT": BiotBody}


class Encoder(nn.Module):
    """A pretrained encoder with a new last layer, from ``(batch, channel, time)`` in microvolts to logits.

    Args:
        architecture: ``CBraMod``, ``Labram`` or ``BIOT``.
        weights: A name on the Hugging Face hub, a local folder, or None for random weights.
        sfreq: The cohort's sampling rate in hertz.
        input_shape: The shape of one segment: ``(channel, time)``.
        channels: The names of the cohort's channels.
        options: Arguments for braindecode's class. ``read_checkpoint_settings`` adds those of the checkpoint.
        digest: The digest that the weights file must have, if any. ``read_checkpoint_settings`` supplies it.
        n_outputs: The number of logits.
        pretrained: False skips reading the weights, because a saved model is about to supply them.
        reconstruction_head: Whether CBraMod keeps its last layer, which reconstructs the signal during
            pretraining. Its authors remove it. The other encoders have none.

    Attributes:
        body: Maps segments to embeddings.
        head: The linear layer from embeddings to logits.
        weights_digest: Identifies the file of pretrained weights, or is None if none was read.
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
        reconstruction_head: bool = True,
    ) -> None:
        super().__init__()
        require_choice("model.network.architecture", architecture, BODIES)
        self.weights_digest = None
        try:
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                body_class = BODIES[architecture]
                self.body = body_class(architecture, options or {}, channels, sfreq, input_shape[-1])
                if not reconstruction_head and architecture == "CBraMod":
                    self.body.encoder.proj_out = nn.Identity()
                n_features = self.body.eval()(torch.zeros(1, *input_shape)).shape[1]
        except SzdlError:
            raise
        except (TypeError, ValueError, RuntimeError, AssertionError) as error:
            raise SzdlError(
                f"{architecture} cannot take segments of shape {input_shape} ({first_line(error)}). "
                "Check model.network.weights and model.network.options."
            ) from error
        if pretrained and weights is not None:
            _, weights_path = fetch_checkpoint(weights)
            self.weights_digest = file_digest(weights_path)
            if digest not in (None, self.weights_digest):
                raise SzdlError(f"The weights {weights} have changed since this run began. Restore them.")
            self.body.load_pretrained(read_weights(weights_path), weights)
        self.head = nn.Linear(n_features, n_outputs)
        self.train()

    @staticmethod
    def read_checkpoint_settings(settings: dict[str, Any]) -> dict[str, Any]:
        """Read the settings that the checkpoint adds, so that a saved model can be opened without it.

        Args:
            settings: The arguments that are already bound to this class, as under ``model.network``.

        Returns:
            New values for ``weights``, ``options`` and ``digest``. The result is empty if the weights are
            random, or if ``settings`` has been completed before.
        """
        require_choice("model.network.architecture", settings.get("architecture"), BODIES)
        if settings.get("weights") is None or settings.get("digest"):
            return {}
        config_path, weights_path = fetch_checkpoint(str(settings["weights"]))
        encoder_class = find_braindecode_class(settings["architecture"])
        encoder_keys = inspect.signature(encoder_class.__init__).parameters.keys() - _TASK_KEYS
        options = {key: value for key, value in read_json(config_path).items() if key in encoder_keys}
        local_path = Path(str(settings["weights"])).expanduser()
        return {
            "weights": str(local_path.absolute()) if local_path.exists() else settings["weights"],
            "options": options | (settings.get("options") or {}),
            "digest": file_digest(weights_path),
        }

    def forward(self, signal: Tensor) -> Tensor:
        return self.head(self.body(signal))


def _resolve_layer_names(encoder_class: type[nn.Module], options: dict[str, Any]) -> dict[str, Any]:
    """Replace a checkpoint's names of activations and norms with the classes. Only torch.nn is searched."""
    parameters = inspect.signature(encoder_class.__init__).parameters
    resolved = dict(options)
    for name, value in options.items():
        expects_class = name in parameters and isinstance(parameters[name].default, type)
        if expects_class and isinstance(value, str):
            resolved[name] = getattr(nn, value.rpartition(".")[2], None)
            if not isinstance(resolved[name], type):
                raise SzdlError(
                    f"The encoder's {name}, {value}, is not a layer of torch.nn, so it is not loaded."
                )
    return resolved
