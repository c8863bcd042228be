"""Front-ends: torch modules that turn signals into features or images, before a classifier or a network.

They take batches with any leading dimensions, run on any device, and are differentiable. Features that are
based on counts, such as entropies and binary patterns, are differentiable only if a ``temperature`` is given,
which replaces their comparisons with sigmoids.
"""

from szdl.frontends.chain import Chain
from szdl.frontends.cwt import CWT
from szdl.frontends.entropy import PermutationEntropy, RenyiEntropy
from szdl.frontends.image import Image
from szdl.frontends.lcp import LCP, SpectrogramLCP
from szdl.frontends.multiscale import MultiscaleEntropy
from szdl.frontends.mvmd import MVMD
from szdl.frontends.nuisance import RemoveNuisance
from szdl.frontends.regularity import ApproximateEntropy, SampleEntropy
from szdl.frontends.slbp import SLBP
from szdl.frontends.spectra import BandCovariance, LogAmplitude, LogSpectrum, LowPass
from szdl.frontends.spwvd import SPWVD
from szdl.frontends.stft import STFT, Spectrogram
from szdl.frontends.waveform import Waveform
from szdl.frontends.wavelet import WaveletL1

__all__ = [
    "CWT",
    "LCP",
    "MVMD",
    "SLBP",
    "SPWVD",
    "STFT",
    "ApproximateEntropy",
    "BandCovariance",
    "Chain",
    "Image",
    "LogAmplitude",
    "LogSpectrum",
    "LowPass",
    "MultiscaleEntropy",
    "PermutationEntropy",
    "RemoveNuisance",
    "RenyiEntropy",
    "SampleEntropy",
    "Spectrogram",
    "SpectrogramLCP",
    "Waveform",
    "WaveletL1",
]
