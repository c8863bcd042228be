"""Quotes and splits shell commands, and prevents encoding errors in output, on Linux, macOS and Windows."""

import io
import shlex
import subprocess
import sys
from collections.abc import Iterable


def format_command(arguments: Iterable[str]) -> str:
    """Join arguments into a command that the user can paste.

    Args:
        arguments: The arguments, unquoted.

    Returns:
        The command. On Windows it has double quotes, because cmd does not understand single ones.
    """
    return subprocess.list2cmdline(arguments) if sys.platform == "win32" else shlex.join(arguments)


def split_command(text: str) -> list[str]:
    """Split text into arguments as a shell would. On Windows, a backslash is kept as part of a path.

    Args:
        text: The text. An unclosed quote raises ``ValueError``.

    Returns:
        The arguments, without their quotes.
    """
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if sys.platform == "win32":
        lexer.escape = ""
    return list(lexer)


def escape_unencodable_output() -> None:
    """Print an escape sequence, instead of failing, for a character that the output's encoding lacks.

    On Windows, output that is redirected to a file uses a code page, which lacks most alphabets.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.encoding.lower() not in ("utf-8", "utf8"):
            stream.reconfigure(errors="backslashreplace")
