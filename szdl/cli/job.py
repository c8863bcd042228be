"""One training job, with its closing table."""

from pathlib import Path

from szdl.jobs.build import Config, checked_data


def run_job(config: Config, parent: Path | None = None, *, searching: bool = False) -> float | None:
    """Returns the inner score, if the protocol asks for one. A sweep names the ``parent`` of its runs."""
    data = checked_data(config)  # A wrong path is refused before the tables' libraries load.
    from szdl.cli.terminal import show_run
    from szdl.jobs.training import train_job

    return train_job(config, parent, searching=searching, show=show_run, data=data).metrics.get("inner_auc")
