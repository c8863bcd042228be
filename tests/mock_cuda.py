"""A mock CUDA device, on which complete jobs run through Lightning's CUDA path.

Its tensors hold CPU data, and their storage is marked. Within ``mock_cuda()`` they report ``cuda:0``, and
raise CUDA's errors for mixed devices, ``.numpy()`` and nondeterministic pooling. Autocast runs as the CPU's.
The mock says nothing about speed, memory, or which kernels a real GPU has.
"""

import contextlib
import io
import pickle

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)
# These take tensors of both devices, and leave each where it is.
_EXEMPT = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "backward", "_parse_to", "__format__"}


def is_on_gpu(value):
    with torch._C.DisableTorchFunction():
        return isinstance(value, Tensor) and hasattr(value.untyped_storage(), "is_on_gpu")


def _mark(result):
    for tensor in tree_leaves(result):
        if isinstance(tensor, Tensor):
            tensor.untyped_storage().is_on_gpu = True
    return result


def _is_cuda(device):
    return isinstance(device, int) or torch.device(device).type == "cuda"


class _MockCuda(TorchFunctionMode):
    """Intercepts torch's functions, and counts in ``n_calls`` those that run on the mock device."""

    n_calls = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self._get_attribute(function, args[0])
        if name in ("to", "cuda", "cpu", "type_as") and isinstance(args[0], Tensor):
            return self._move(name, args[0], args[1:], kwargs)
        if name == "__deepcopy__":  # Its second argument holds everything that has been copied so far.
            return _mark(function(*args)) if is_on_gpu(args[0]) else function(*args)
        if name in _EXEMPT:
            return function(*args, **kwargs)

        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        on_gpu = any(map(is_on_gpu, tensors))
        if on_gpu:
            self._check(name, args, tensors)
        if kwargs.get("device") is not None:
            on_gpu = _is_cuda(kwargs["device"])
            kwargs["device"] = CPU if on_gpu else kwargs["device"]
            if name in ("as_tensor", "asarray") and on_gpu != is_on_gpu(args[0]):
                args = (torch.as_tensor(args[0]).clone(), *args[1:])
        if on_gpu and kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        result = function(*args, **kwargs)
        self.n_calls += on_gpu
        return _mark(result) if on_gpu else result

    def _get_attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if not is_on_gpu(tensor):
            return getter(tensor)
        answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
        return answers[name] if name in answers else _mark(getter(tensor))

    def _move(self, name, tensor, args, kwargs):
        copies = kwargs.pop("copy", False)
        if name in ("cuda", "cpu"):
            device, dtype, layout = torch.device(name), None, None
        elif args and isinstance(args[0], Tensor):
            device, dtype, layout = CUDA if is_on_gpu(args[0]) else CPU, args[0].dtype, None
        else:
            device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        to_gpu = is_on_gpu(tensor) if device is None else device.type == "cuda"
        result = tensor.to(
            CPU if to_gpu else device,
            dtype,
            copy=copies or to_gpu != is_on_gpu(tensor),
            memory_format=layout or torch.preserve_format,
        )
        return _mark(result) if to_gpu else result

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        if name in ("__getitem__", "__setitem__") and is_on_gpu(args[0]):
            return  # Indices may be on the CPU, and assigning copies.
        if any(tensor.ndim and not is_on_gpu(tensor) for tensor in tensors):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} got cuda:0 and cpu"
            )
        is_strict = torch.are_deterministic_algorithms_enabled()
        is_strict &= not torch.is_deterministic_algorithms_warn_only_enabled()
        if (
            name == "adaptive_avg_pool2d"
            and is_strict
            and args[0].requires_grad
            and args[1] not in (1, (1, 1))
        ):
            raise RuntimeError(
                "adaptive_avg_pool2d_backward_cuda does not have a deterministic implementation"
            )


@contextlib.contextmanager
def mock_cuda():
    """Give this process one GPU within the block, and yield the mock."""
    enter_autocast = torch.autocast.__init__
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    warned_only = torch.is_deterministic_algorithms_warn_only_enabled()
    answers = {
        "is_available": True,
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "device_count": 1,
        "current_device": 0,
        "get_arch_list": ["sm_80"],
        "get_device_capability": (8, 0),
        "get_device_name": "Mock GPU",
        "get_rng_state_all": [],
        "device": contextlib.nullcontext(),
        "set_device": None,
        "set_rng_state_all": None,
        "synchronize": None,
        "empty_cache": None,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, answer in answers.items():
            patch.setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
        patch.setattr(torch.cuda, "default_generators", (torch.Generator(),))
        patch.setattr(torch._C, "_cuda_clearCublasWorkspaces", lambda: None, raising=False)
        patch.setattr(torch.accelerator, "is_available", lambda: False)  # So no memory is pinned.
        patch.setattr(
            torch.autocast,
            "__init__",
            lambda self, device_type, *args, **kwargs: enter_autocast(self, "cpu", *args, **kwargs),
        )
        patch.setenv("CUDA_DEVICE_ORDER", "PCI_BUS_ID")  # Lightning sets it.
        try:
            with _MockCuda() as mock:
                yield mock
        finally:
            torch.use_deterministic_algorithms(was_deterministic, warn_only=warned_only)


def pickle_for_cpu(value):
    """Pickle a value, and raise an error if a machine without a GPU could not load it."""

    class Pickler(pickle.Pickler):
        def reducer_override(self, item):
            if is_on_gpu(item) or (isinstance(item, torch.device) and item.type == "cuda"):
                raise RuntimeError("Attempting to deserialize object on a CUDA device")
            return NotImplemented

    file = io.BytesIO()
    Pickler(file).dump(value)
    return file.getvalue()
