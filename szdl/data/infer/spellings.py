"""How groups, column headers and subject IDs are commonly spelled, and how to compare spellings.

The sets in this module hold text in the form that ``normalize_token`` returns.
"""

import functools
import math
import re
import unicodedata

from szdl.data.readers.text import clean_cell, parse_number


def _split_tokens(*lines: str) -> set[str]:
    """Collect the space-separated tokens of some lines."""
    return set(" ".join(lines).split())


def _combine_tokens(prefixes: str, suffixes: str) -> set[str]:
    """Concatenate every prefix with every suffix. Both lists are space-separated, and ``-`` means empty."""
    return {
        (prefix + suffix).replace("-", "")
        for prefix in _split_tokens(prefixes)
        for suffix in _split_tokens(suffixes)
    }


# The spellings of each standard group. All spellings of one group are treated as that group.
_STANDARD_GROUPS = {
    "control": _split_tokens("h hc nc cn con ctl ctrl healthy norm normal healthysubject healthyvolunteer")
    | _combine_tokens("- healthy normal", "control controlgroup"),
    "schizophrenia": _split_tokens("sz scz sch schiz schizo schizophrenia schizophrenic")
    | _combine_tokens("sz schizophrenia schizophrenic", "patient patientgroup"),
    "psychosis": {"psychosis", "psychotic"},
    "first-episode psychosis": {"fep"},
    "patient": {"patient", "patientgroup"},
}
# Some of these could be somebody's initials, so they count only where no group has a standard name.
_LIKELY_CONTROLS = _split_tokens(
    "ctr cont hv td tdc nt typical neurotypical typicallydeveloping unaffected comparison",
    "kontrolle kontrollen kontrollgruppe gesund gesunde controle contrôle témoin sain sano controlli",
    "kontrol kontrola kontroll zdrowi",
    "норма контроль контрольнаягруппа здоровые здоровый здоров здорові",
    "对照 对照组 對照 對照組 健康 健康对照 健康对照组 正常 正常组",
    "対照 対照群 健常 健常者 健常群 대조군 정상",
)
_NEGATIONS = ("no", "non", "not", "without")
_GENERIC_PATIENTS = _split_tokens("case pat pt patienten paciente пациент пациенты больные 患者")
# Pairs of answers to "does the subject have the condition?", with the controls' answer first.
BINARY_ANSWERS = [
    ("0", "1"),
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("negative", "positive"),
    ("absent", "present"),
]

# Headers of a column of subjects, from the most reliable to the least.
SUBJECT_COLUMNS = [
    {"participantid"},
    _combine_tokens("participant subject subj sub patient person case", "- id code name no nr number"),
    {"id", "name", "code", "sn"},
]
# A column with one of these headers, or with a header that has one of the endings, holds the subjects only
# if its cells occur in the recordings' paths.
RECORD_COLUMNS = _combine_tokens("record study", "id") | _split_tokens(
    "record pid eid usubjid subjectkey srcsubjectid mrn"
)
IDENTIFIER_ENDINGS = ("id", "code", "key", "number", "nr")
# Headers of a column of diagnoses: first the reliable ones, then those that can mean other things too.
DIAGNOSIS_COLUMNS = [
    {"diagnosis", "diagnoses", "dx", "group"},
    {"label", "class", "type", "category", "status", "condition"},
]
ALL_SUBJECT_COLUMNS: set[str] = set().union(*SUBJECT_COLUMNS)
ALL_DIAGNOSIS_COLUMNS: set[str] = set().union(*DIAGNOSIS_COLUMNS)
FILE_COLUMNS = {"path", *_combine_tokens("file recording", "- name path")}
# Headers of the covariates that get a standard name, by that name.
COVARIATE_COLUMNS = {
    "age": _combine_tokens("age", "- years yrs y"),
    "sex": {"sex", "gender"},
    "site": {"site", "centre", "center"},
    "date": _combine_tokens("- recording eeg acq", "date")
    | {"dateofrecording", "acquisitiondate", "acqtime"},
}
# Headers of the columns that give a row's occasion: the session, run or task that the row describes.
OCCASION_COLUMNS = {
    "session": {"viscode"}
    | _combine_tokens(
        "session ses visit timepoint wave event redcapevent", "- id name no nr num number code label"
    ),
    "run": {"run", "runid", "runno", "runnumber"},
    "task": {"task", "taskid", "taskname"},
}
SUMMARY_ROWS = {"total", "totals", "grandtotal", "sum", "mean", "average"}

# A typical subject ID, such as s01 or HC_12.
SUBJECT_ID_PATTERN = re.compile(
    r"(s|p|pt|px|pat|patient|id|h|hc|c|ctl|control|sz|vp)[-_ ]?\d{2,}", re.IGNORECASE
)
_SUBJECT_PREFIXES = ("participant", "subject", "subj", "sub")
# What follows the subject in names such as s01_run2 or sub-01_task-rest_eeg.
_REPEAT_TOKENS = _split_tokens(
    "run ses session rec recording trial part task visit day block rest raw eeg eo ec"
)


@functools.lru_cache(2**14)
def normalize_token(text: str) -> str:
    """Reduce a header or a cell to the form in which spellings are compared.

    Args:
        text: Any text, such as ``Participant ID`` or ``1,0``.

    Returns:
        The text in lower case without punctuation (``participantid``), or a number in one spelling (``1``).
        A final sign is kept, so that ``ADHD+`` and ``ADHD-`` differ.
    """
    folded = clean_cell(str(text)).casefold()
    value = parse_number(folded)
    if value is not None and math.isfinite(value):
        return f"{value:.15g}"
    # A separator between digits is kept, because nothing else distinguishes 1_2 from 12.
    parts = re.split(r"(?<=\d)[\W_]+(?=\d)", folded)
    token = "_".join(map(_keep_letters_and_digits, parts))
    if not token:
        return folded
    return token + folded[-1] if folded[-1] in "+-" else token


def _keep_letters_and_digits(text: str) -> str:
    """Drop all but the letters, digits and combining marks of any script."""
    return "".join(character for character in text if unicodedata.category(character)[0] in "LNM")


def _is_spelled_as(text: str, spellings: set[str]) -> bool:
    """Check whether the text is one of the spellings, or the plural of one."""
    token = normalize_token(text)
    return token in spellings or token.removesuffix("s") in spellings


def identify_group(text: str) -> str | None:
    """Find the standard group that a name stands for.

    Args:
        text: A group's name, from a table or a folder.

    Returns:
        For example ``control`` for ``Healthy Controls`` and ``schizophrenia`` for ``SZ``. None for any other
        group, such as ``ADHD``.
    """
    return next((group for group, names in _STANDARD_GROUPS.items() if _is_spelled_as(text, names)), None)


def normalize_group(text: str) -> str:
    """Reduce a group's name to a key that its other spellings share.

    Args:
        text: A group's name.

    Returns:
        The same key for ``SZ``, ``sz`` and ``Schizophrenia``.
    """
    return identify_group(text) or normalize_token(text)


def is_likely_control(text: str, other_groups: list[str]) -> bool:
    """Check whether a name that is not a standard one probably means the controls.

    Args:
        text: A group's name.
        other_groups: The names of the study's groups. They may include ``text``.

    Returns:
        True for ``TD``, for "controls" in another language, and for ``non-ADHD`` beside ``ADHD``.
    """
    if _is_spelled_as(text, _LIKELY_CONTROLS):
        return True
    token = normalize_token(text)
    negated = {token.removeprefix(negation) for negation in _NEGATIONS} - {token}
    return bool(negated) and not negated.isdisjoint(map(normalize_token, other_groups))


def is_generic_patient(text: str) -> bool:
    """Check whether a group's name means patients without naming an illness, as ``case`` does."""
    return identify_group(text) == "patient" or _is_spelled_as(text, _GENERIC_PATIENTS)


def _strip_subject_prefix(name: str) -> str:
    """Remove a prefix that means "subject" from an ID.

    ``Subject_07`` becomes ``07`` and ``sub-ab`` becomes ``ab``. ``subset_1`` and ``Subira`` are unchanged.
    """
    if name[:4].casefold() == "sub-":
        return name[4:]
    for prefix in _SUBJECT_PREFIXES:
        if match := re.fullmatch(prefix + r"[-_ ]?(\d.*)", name, re.IGNORECASE):
            return match[1]
    return name


def has_subject_prefix(name: str) -> bool:
    """Check whether a name starts with a prefix that means "subject", as ``Subject_07`` and ``sub-ab`` do."""
    return _strip_subject_prefix(name) != name


@functools.lru_cache(2**18)
def normalize_subject_id(name: str) -> str:
    """Reduce a subject's ID to a key that its other spellings share.

    Args:
        name: An ID from a table, a path or a setting.

    Returns:
        The same key for ``sub-007``, ``007``, ``7`` and ``7.0``.
    """
    key = _strip_subject_prefix(clean_cell(name).lstrip("'").casefold())
    if integer := re.fullmatch(r"(\d+)[.,]0+", key):
        key = integer[1]
    return re.sub(r"\d+", lambda digits: digits[0].lstrip("0") or "0", key)


def normalize_file_name(name: str) -> str:
    """Reduce a relative path or a subject's ID to a key that its other spellings share.

    Args:
        name: The name of a file or a subject. Backslashes are allowed, and a leading ``./``.

    Returns:
        A key that can be compared with those of ``normalize_subject_id``.
    """
    return normalize_subject_id(name.replace("\\", "/").removeprefix("./"))


def strip_repeat_suffix(stem: str) -> str:
    """Cut a file's name at the first token that introduces a run, session or task.

    Args:
        stem: The name without its extension.

    Returns:
        ``s01`` for ``s01_run2`` and for ``s01-rest_b``. ``s01_rested`` is returned unchanged.
    """
    for match in re.finditer(r"[-_ .]([a-zA-Z]+)", stem):
        if match[1].lower() in _REPEAT_TOKENS:
            return stem[: match.start()] or stem
    return stem
