"""From names and overrides to a finished run. The only layer that composes Hydra's configs."""
