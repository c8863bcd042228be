"""No front-end computes while torch may round to TF32."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import szdl.frontends as fe
from szdl.frontends.base import full_precision


class Switches(TorchDispatchMode):
    """How torch is set at each convolution and product."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operation, types, arguments=(), settings=None):
        if operation.overloadpacket.__name__ in ("convolution", "mm", "bmm"):
            self.seen.add((torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()))
        return operation(*arguments, **(settings or {}))


@pytest.mark.parametrize(
    "frontend", [fe.LowPass(sfreq=128), fe.Waveform(sfreq=128, rate=100), fe.BandCovariance(sfreq=128)]
)
def test_tf32_is_off_within_a_front_end_and_as_the_user_set_it_after(frontend):
    torch.set_float32_matmul_precision("high")
    try:
        with Switches() as switches:
            frontend(torch.randn(2, 256))
        assert switches.seen == {(False, "highest")}
        assert (torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()) == (True, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(torch.__version__ < "2.9", reason="these switches came with torch 2.9")
def test_the_newer_switches_are_obeyed_too():
    operations = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    torch.backends.cudnn.rnn.fp32_precision, torch.backends.cuda.matmul.fp32_precision = "ieee", "tf32"
    try:
        with full_precision(torch.device("cpu")):
            assert [operation.fp32_precision for operation in operations] == ["ieee", "ieee"]
        assert [operation.fp32_precision for operation in operations] == ["tf32", "tf32"]
    finally:
        torch.backends.cudnn.allow_tf32 = True
        torch.set_float32_matmul_precision("highest")
