from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from szdl.data.map_cache import MapCache
from szdl.frontends import SPWVD, Image
from szdl.frontends.image import needs_only_height_stretch, stretch_height
from szdl.frontends.kernels import stretch


@given(st.integers(1, 5), st.integers(2, 30), st.integers(1, 40))
def test_stretching_the_height_is_bilinear_resizing(planes, height, more):
    size = height + more
    maps = torch.randn(3, planes, height, size, generator=torch.Generator().manual_seed(0))
    assert needs_only_height_stretch(maps, size)
    assert not any(needs_only_height_stretch(maps, other) for other in (None, size + 1, height))
    expected = functional.interpolate(maps, (size, size), mode="bilinear")
    torch.testing.assert_close(stretch_height(list(maps.split(1)), size), expected)


@pytest.mark.parametrize("error", [0, 1e-6])
def test_cached_maps_give_identical_images_even_if_the_kernel_rounds_differently(error, monkeypatch):
    stretch_into = stretch.stretch_into

    def stretch_with_error(image, *arguments):
        stretch_into(image, *arguments)
        image += error

    monkeypatch.setattr(stretch, "stretch_into", stretch_with_error)
    frontend = Image(sfreq=128, transform=partial(SPWVD, n_freqs=20, n_times=70), size=70, compress="asinh")
    signal, cache = (
        torch.randn(6, 16, 256, generator=torch.Generator().manual_seed(0)),
        MapCache(frontend),
    )
    for rows in ([0, 1, 2], [3, 4, 5], [5, 0, 2]):
        images, expected = cache(signal[rows]), frontend(signal[rows])
        assert (torch.equal(images, expected), images.stride()) == (True, expected.stride())
    assert not (error and cache.can_use_kernel)
