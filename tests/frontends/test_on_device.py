"""Resizing, resampling and masking as they run on the training device."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.functional import interpolate

from szdl.data.augmentation import Augmentation
from szdl.frontends import Image, Spectrogram, Waveform
from szdl.frontends.image import _resize_by_matrix_products


@given(st.integers(1, 70), st.integers(2, 70), st.integers(2, 50))
def test_two_products_are_torchs_bilinear_resize(height, width, size):
    image = torch.randn(2, 3, height, width, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = interpolate(image, (size, size), mode="bilinear", antialias=max(height, width) > size)
    torch.testing.assert_close(_resize_by_matrix_products(image, size), expected)


def test_a_gpu_is_spared_torchs_resize(monkeypatch):
    monkeypatch.delattr(torch.nn.functional, "interpolate")
    frontend = Image(sfreq=128, transform=Spectrogram, size=50, scaling="image")
    with FakeTensorMode(), torch.no_grad():
        image = frontend(torch.empty(2, 4, 256, device="cuda"))
    assert image.shape == (2, 4, 50, 50)
    assert image.is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize(("sfreq", "rate"), [(128, 64), (250, 100), (100, 128), (173.6, 64)])
def test_resampling_keeps_a_rhythm_and_stops_what_would_alias(sfreq, rate):
    time = torch.arange(round(10 * sfreq)) / sfreq
    too_fast = torch.sin(2 * torch.pi * 0.6 * rate * time) * (rate < sfreq)
    resampled = Waveform(sfreq=sfreq, rate=rate)(torch.sin(2 * torch.pi * 10 * time) + too_fast)
    expected = np.sin(2 * np.pi * 10 * np.arange(10 * rate) / rate)
    np.testing.assert_allclose(resampled[rate:-rate], expected[rate:-rate], atol=0.01)


@pytest.mark.parametrize("shape", [(99, 2, 40), (99, 2, 5, 40), (99, 2, 1, 5, 40)])
def test_stripes_blank_whole_columns_of_each_channel_up_to_their_width(shape):
    torch.manual_seed(0)
    blank = (
        Augmentation(time_mask=0.1, stripes=2).augment_inputs(torch.ones(shape)).reshape(99, 2, -1, 40) == 0
    )
    assert (blank.any(2) == blank.all(2)).all()
    assert blank[:, :, 0].sum(-1).max() == 8
    assert (blank[:, 0] != blank[:, 1]).any()
