"""The readers' errors that callers treat specially."""

from szdl.errors import SzdlError


class MissingRate(SzdlError):
    """The file could be read if its sampling rate were given."""


class NoSignal(SzdlError):
    """The MATLAB file holds no array that could be a signal."""


class ErrorWithAdvice(SzdlError):
    """An error whose remedy depends on whether the data came from a file or from a Python object.

    Args:
        problem: A sentence that names the recording and the cause.
        advice: The remedy for a file. The error's message is the problem followed by this.
        python_advice: The remedy for an MNE object or an array.

    Attributes:
        python_message: The problem followed by ``python_advice``.
    """

    def __init__(self, problem: str, advice: str = "", python_advice: str = "") -> None:
        # The defaults let pickle rebuild the error from its message alone, when it comes from a worker.
        super().__init__(f"{problem} {advice}".rstrip())
        self.python_message = f"{problem} {python_advice}".rstrip()
