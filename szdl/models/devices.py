"""Where the work runs."""

import torch


def default_device(accelerator: str = "auto") -> torch.device:
    """For prediction and features. Apple's GPUs lack the float64 that exact features need."""
    return torch.device("cuda" if accelerator != "cpu" and torch.cuda.is_available() else "cpu")


def automatic_precision(accelerator: str) -> str:
    """Mixed precision where the hardware has bfloat16 arithmetic, which needs no loss scaling."""
    if default_device(accelerator).type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = torch.cpu._is_avx512_bf16_supported()
    return "bf16-mixed" if native else "32-true"
