"""Who follows a fit. The fold loop says so around ``Model.fit``, and whatever trains inside looks it up."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Watch:
    """``with watch(fold_folder): model.fit(...)``, in any process.

    Args:
        logger: ``csv`` or ``tensorboard``, for that logger of Lightning's in the fold's folder.
        spool: a folder that gets the metrics as lines of JSON, a file for each fold, for another process.
    """

    logger: str | None = None
    spool: Path | None = None

    @contextmanager
    def __call__(self, folder: Path) -> Iterator[None]:
        token = _current.set((self, folder))
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[tuple[Watch, Path] | None] = ContextVar("watch", default=None)


def watch_of(workspace: Path) -> tuple[Watch, Path]:
    """The watch on the fit in ``workspace``, and the folder for what its callbacks and loggers write.

    Fits on inner subjects work deeper in the fold's folder. Their curves are not the fold's.
    """
    current = _current.get()
    return current if current and workspace.parent == current[1] else (Watch(), workspace)
