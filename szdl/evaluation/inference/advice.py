"""Adapts the advice in file-reading errors, which is written for ``szdl train``, to ``szdl predict``.

A reading option such as ``data.rate`` becomes its flag. A preprocessing setting cannot be changed once a
model has been trained, so advice to change one is replaced by what the model requires.
"""

import re
from collections.abc import Sequence

from szdl.errors import format_list

_READ_OPTION = re.compile(
    r"\bdata\.(rate|unit|columns|encoding|variable|time_column|keep_constant)\b(?:=([\w+-]+(?:\.\d+)?))?"
    r"(?: \(--[^)]*\))?"
)
_EXCLUSION_CLAUSE = re.compile(r",? or [^,.]* with data\.exclude=\[\.\.\.\]")
_TRAINING_SETTING = re.compile(
    r"(?<![\w/.-])data\.(channels|exclude|events?|event_start|spans|reject\w*|segment_seconds)\b"
)
_SENTENCE_END = re.compile(r"(?<=[^.]\.) (?=[A-Z])")
_FLAG = re.compile(
    r"(?<![\w/-])--(rate|unit|columns|encoding|variable|time-column|keep-constant)\b(?: (HZ|NAME|none)\b)?"
)
_PYTHON_KEYWORDS = {"rate": "sfreq", "columns": "channels"}
_MAX_CHANNELS_LISTED = 64


def adapt_advice_to_predict(message: str, channels: Sequence[str]) -> str:
    """Rewrite the error about one new recording.

    Args:
        message: The error of a reader or of the preprocessing. Its first sentence states the problem.
        channels: The channels on which the model was trained.

    Returns:
        The message with advice that can be followed.
    """
    message = _EXCLUSION_CLAUSE.sub("", name_flags(message))
    problem, *advice = _SENTENCE_END.split(message)
    kept = [sentence for sentence in advice if "train " in sentence or not _TRAINING_SETTING.search(sentence)]
    settings = set(
        _TRAINING_SETTING.findall(" ".join(sentence for sentence in advice if sentence not in kept))
    )
    if "channels" in settings:
        kept.append(
            f"The model was trained on the channels {format_list(channels, _MAX_CHANNELS_LISTED)}. Use a "
            "recording in which these are usable and have these names, or train a model on other channels."
        )
    elif settings - {"exclude"}:
        kept.append(
            "A new recording is preprocessed as in training. Use one that was recorded in the same way, or "
            "train a model with other preprocessing."
        )
    elif settings:
        kept.append("Use another recording of this subject.")
    return " ".join([problem, *kept])


def name_flags(message: str) -> str:
    """Replace each ``data.*`` reading option in a message by its command-line flag.

    For example, ``data.rate=HZ (--rate HZ)`` becomes ``--rate HZ``.
    """
    return _READ_OPTION.sub(_format_flag, message)


def adapt_advice_to_python(message: str) -> str:
    """Replace the flags of ``szdl predict`` in a message by the keyword arguments of ``run.predict``."""

    def format_keyword(match: re.Match[str]) -> str:
        return f"{_PYTHON_KEYWORDS.get(match[1], match[1].replace('-', '_'))}={match[2] or ''}".removesuffix(
            "="
        )

    return _FLAG.sub(format_keyword, message)


def _format_flag(match: re.Match[str]) -> str:
    return f"--{match[1].replace('_', '-')} {match[2] or ''}".strip()
