"""The settings that say where a model trains, which are no part of an experiment."""

from typing import Any

# Arguments of the trainer that say where a fold runs and what is shown of it, and not what it learns.
PLACEMENT = {
    "accelerator",
    "devices",
    "strategy",
    "num_nodes",
    "profiler",
    "logger",
    "log_every_n_steps",
    "enable_progress_bar",
    "enable_model_summary",
}


def without_placement(spec: Any) -> Any:
    if isinstance(spec, list):
        return [without_placement(item) for item in spec]
    if not isinstance(spec, dict):
        return spec
    return {
        key: {name: item for name, item in value.items() if name not in PLACEMENT}
        if key == "trainer" and isinstance(value, dict)
        else without_placement(value)
        for key, value in spec.items()
    }
