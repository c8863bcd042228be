"""Tells a fit where to log, without passing loggers through ``Model.fit``.

The fold loop activates a ``FoldLogging`` around ``Model.fit``, and any Trainer that is built inside finds it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class FoldLogging:
    """Where the training curves of a run's folds go. It can be sent to worker processes.

    Activate it for one fold with ``with fold_logging(fold_dir): model.fit(...)``.

    Args:
        logger: ``csv`` or ``tensorboard``, to write with that Lightning logger into the fold's folder.
        spool: A folder that gets one file of JSON lines for each fold, which another process sends to W&B.
    """

    logger: str | None = None
    spool: Path | None = None

    @contextmanager
    def __call__(self, folder: Path) -> Iterator[None]:
        token = _active.set((self, folder))
        try:
            yield
        finally:
            _active.reset(token)


_active: ContextVar[tuple[FoldLogging, Path] | None] = ContextVar("fold_logging", default=None)


def find_fold_logging(workspace: Path) -> tuple[FoldLogging, Path]:
    """Look up how the fit that works in ``workspace`` should log.

    Only a fold's main fit, whose workspace is directly inside the fold's folder, logs there. The fits of
    inner folds work in deeper folders, and their curves are not the fold's.

    Args:
        workspace: The fit's working folder.

    Returns:
        The logging settings, and the folder for callbacks and loggers to write in. A fit that is not a fold's
        main fit gets settings with logging turned off, and ``workspace`` as its folder.
    """
    if active := _active.get():
        fold_logging, fold_dir = active
        if workspace.parent == fold_dir:
            return fold_logging, fold_dir
    return FoldLogging(), workspace
