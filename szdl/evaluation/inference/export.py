"""A run's networks as one torch.export program, which needs torch alone."""

import json
from dataclasses import asdict
from pathlib import Path

import torch
from torch import Tensor, nn

from szdl.about import DISCLAIMER
from szdl.errors import SzdlError
from szdl.evaluation.runs.run import Run
from szdl.files import atomic_write
from szdl.models.families.bags import bag_size
from szdl.models.networks.feature_net import FeatureNet


class _MeanOfFolds(nn.Module):
    def __init__(self, detectors: list[nn.Module]) -> None:
        super().__init__()
        self.detectors = nn.ModuleList(detectors)

    def forward(self, segments: Tensor) -> Tensor:
        return torch.stack([detector(segments) for detector in self.detectors]).mean(0)


def export(run: Run, path: Path) -> dict:
    """Write the program, and return the description that is stored in it as ``szdl.json``.

    It maps preprocessed float32 segments ``(batch, channel, time)`` in microvolts to a probability each,
    or to what else ``target`` says: one for each group in the order of its names, or the number.
    Where ``bag_size`` is not None, a batch is that many segments of one recording, which are judged together.
    """
    if path.suffix != ".pt2":
        raise SzdlError(f"{path} must end in .pt2, as torch.export expects.")
    detectors = []
    for model in run.fold_models():
        detector = model.differentiable()
        if detector is None or any(isinstance(part, FeatureNet) for part in detector.modules()):
            raise SzdlError(
                f"{run.record['name']} is not a time-frequency network, so it cannot be exported. "
                "Use szdl predict."
            )
        detectors.append(detector.to(memory_format=torch.contiguous_format))  # type: ignore[call-overload]
    facts, size = run.record["cohort"], bag_size(detectors[0])
    description = {
        **{key: facts[key] for key in ("channels", "sfreq", "n_samples", "simulated")},
        "preprocessing": vars(run.preprocessing),
        "bag_size": size,
        "groups": asdict(run.groups),
        "target": {"kind": run.design.target.kind, "names": list(run.design.target.names)},
        "notice": DISCLAIMER,
    }
    example = torch.zeros(size or 2, facts["n_channels"], facts["n_samples"])
    shapes = None if size else [{0: torch.export.Dim.DYNAMIC}]
    program = torch.export.export(_MeanOfFolds(detectors).eval(), (example,), dynamic_shapes=shapes)
    for node in program.graph.nodes:  # Tracebacks would carry this machine's paths into the file.
        node.meta.pop("stack_trace", None)
    with atomic_write(path) as scratch:
        torch.export.save(program, scratch, extra_files={"szdl.json": json.dumps(description)})
    return description
