"""Exports a run's networks as one ``torch.export`` program, which runs without szdl."""

import json
from dataclasses import asdict
from pathlib import Path

import torch
from torch import Tensor, nn

from szdl.about import DISCLAIMER
from szdl.errors import SzdlError, first_line
from szdl.evaluation.runs.run import Run
from szdl.files import atomic_write
from szdl.models.families.bags import get_bag_size
from szdl.models.networks.feature_net import FeatureNet


class _FoldEnsemble(nn.Module):
    """Averages the predictions of the folds' networks."""

    def __init__(self, detectors: list[nn.Module]) -> None:
        super().__init__()
        self.detectors = nn.ModuleList(detectors)

    def forward(self, segments: Tensor) -> Tensor:
        return torch.stack([detector(segments) for detector in self.detectors]).mean(0)


def export(run: Run, path: Path) -> dict:
    """Write the ensemble of a run's fold networks, with their front-ends, as a ``.pt2`` file.

    The program takes preprocessed float32 segments ``(batch, channel, time)`` in microvolts. For each
    segment it returns the probability of being a patient, the probability of each group in the order of the
    target's names, or the predicted value. If the description's ``bag_size`` is not None, a batch must be
    that many segments of one recording, which get a common prediction.

    The graph names the CPU, so move it with ``torch.export.passes.move_to_device_pass``, not ``.to``.

    Args:
        run: A finished run of a network on signals or time-frequency images.
        path: The file to write.

    Returns:
        The description of the program's input and output, which is also stored in it as ``szdl.json``.
    """
    if path.suffix != ".pt2":
        raise SzdlError(f"{path} must end in .pt2, the extension that torch.export expects.")
    detectors = []
    for model in run.fold_models():
        detector = model.to_torch_module()
        if detector is None or any(isinstance(module, FeatureNet) for module in detector.modules()):
            raise SzdlError(
                f"{run.record['name']} is not a time-frequency network, so it cannot be exported. "
                "Apply it with szdl predict instead."
            )
        detectors.append(detector.to(memory_format=torch.contiguous_format))  # type: ignore[call-overload]
    training, segments_per_bag = run.record["cohort"], get_bag_size(detectors[0])
    description = {
        **{key: training[key] for key in ("channels", "sfreq", "n_samples", "simulated")},
        "preprocessing": vars(run.preprocessing),
        "bag_size": segments_per_bag,
        "groups": asdict(run.groups),
        "target": {"kind": run.design.target.kind, "names": list(run.design.target.names)},
        "to_gpu": "torch.export.passes.move_to_device_pass(program, 'cuda')",
        "notice": DISCLAIMER,
    }
    example = torch.zeros(segments_per_bag or 2, training["n_channels"], training["n_samples"])
    dynamic_shapes = None if segments_per_bag else [{0: torch.export.Dim.DYNAMIC}]
    try:
        ensemble = _FoldEnsemble(detectors).eval()
        program = torch.export.export(ensemble, (example,), dynamic_shapes=dynamic_shapes)
    except Exception as error:  # Tracing runs the network's own code, which can raise anything.
        raise SzdlError(
            f"torch.export cannot trace {run.record['name']} ({first_line(error)}). "
            "Apply it with szdl predict instead."
        ) from error
    for node in program.graph.nodes:  # Stack traces would carry this machine's paths into the file.
        node.meta.pop("stack_trace", None)
    with atomic_write(path) as temporary_path:
        torch.export.save(program, temporary_path, extra_files={"szdl.json": json.dumps(description)})
    return description
