"""How people spell groups, columns and subjects. Each guess is a function over one of these tables."""

import functools
import math
import re
import unicodedata

from szdl.data.labels.tables import number, tidy


def _words(*lines: str) -> set[str]:
    return set(" ".join(lines).split())


def _joined(first: str, second: str) -> set[str]:
    """Each word of ``first`` followed by each of ``second``; a lone dash stands for nothing."""
    return {(one + other).replace("-", "") for one in _words(first) for other in _words(second)}


# What each spelling stands for. Spellings of one kind are one group.
_KINDS = {
    "control": _words("h hc nc cn con ctl ctrl healthy norm normal healthysubject healthyvolunteer")
    | _joined("- healthy normal", "control controlgroup"),
    "schizophrenia": _words("sz scz sch schiz schizo schizophrenia schizophrenic")
    | _joined("sz schizophrenia schizophrenic", "patient patientgroup"),
    "psychosis": {"psychosis", "psychotic"},
    "first-episode psychosis": {"fep"},
    "patient": {"patient", "patientgroup"},
}
# Some of these could be somebody's initials, so they count only where no group has a name from above.
_LIKELY_CONTROLS = _words(
    "ctr cont hv td tdc nt typical neurotypical typicallydeveloping unaffected comparison",
    "kontrolle kontrollen kontrollgruppe gesund gesunde controle contrôle témoin sain sano controlli",
    "kontrol kontrola kontroll zdrowi",
    "норма контроль контрольнаягруппа здоровые здоровый здоров здорові",
    "对照 对照组 對照 對照組 健康 健康对照 健康对照组 正常 正常组",
    "対照 対照群 健常 健常者 健常群 대조군 정상",
)
_NEGATIONS = ("no", "non", "not", "without")
_UNNAMED_ILLNESS = _words("case pat pt patienten paciente пациент пациенты больные 患者")
# Pairs that answer "has the condition?", the controls' answer first.
ANSWERS = [
    ("0", "1"),
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("negative", "positive"),
    ("absent", "present"),
]

# From the surest names to the least sure.
SUBJECT_COLUMNS = [
    {"participantid"},
    _joined("participant subject subj sub patient person case", "- id code name no nr number"),
    {"id", "name", "code", "sn"},
]
# These name the subjects only if their cells name the recordings, as does any other header that ends so.
RECORD_COLUMNS = _joined("record study", "id") | _words("record pid eid usubjid subjectkey srcsubjectid mrn")
IDENTIFIER_ENDINGS = ("id", "code", "key", "number", "nr")
KIN_WORDS = (
    "fam",
    "twin",
    "pair",
    "sib",
    "household",
    "pedigree",
    "relative",
    "proband",
    "couple",
    "dyad",
    "match",
)
DIAGNOSIS_COLUMNS = [
    {"diagnosis", "diagnoses", "dx", "group"},
    {"label", "class", "type", "category", "status", "condition"},
]
FILE_COLUMNS = {"path", *_joined("file recording", "- name path")}
COVARIATE_COLUMNS = {
    "age": _joined("age", "- years yrs y"),
    "sex": {"sex", "gender"},
    "site": {"site", "centre", "center"},
    "date": _joined("- recording eeg acq", "date") | {"dateofrecording", "acquisitiondate", "acqtime"},
}
SUMMARY_ROWS = {"total", "totals", "grandtotal", "sum", "mean", "average"}

PERSON = re.compile(r"(s|p|pt|px|pat|patient|id|h|hc|c|ctl|control|sz|vp)[-_ ]?\d{2,}", re.IGNORECASE)
_SUBJECT_PREFIXES = ("participant", "subject", "subj", "sub")
# What follows the subject in names such as s01_run2 or sub-01_task-rest_eeg.
_REPEATS = _words("run ses session rec recording trial part task visit day block rest raw eeg eo ec")


@functools.lru_cache(2**14)
def word(text: str) -> str:
    """Lower case without punctuation; a number in one spelling. A last sign stays, as in ``ADHD+``."""
    plain = tidy(str(text)).casefold()
    value = number(plain)
    if value is not None and math.isfinite(value):
        return f"{value:.15g}"
    # Between digits a separator is all that tells 1_2 from 12.
    parts = re.split(r"(?<=\d)[\W_]+(?=\d)", plain)
    letters = "_".join("".join(c for c in part if unicodedata.category(c)[0] in "LNM") for part in parts)
    return letters + plain[-1] * (plain[-1] in "+-") if letters else plain


def _among(text: str, spellings: set[str]) -> bool:
    return word(text) in spellings or word(text).removesuffix("s") in spellings


def kind_of_group(text: str) -> str | None:
    """``control`` for ``Healthy Controls``, ``schizophrenia`` for ``SZ``, None for ``ADHD``."""
    return next((kind for kind, spellings in _KINDS.items() if _among(text, spellings)), None)


def likely_controls(text: str, others: list[str]) -> bool:
    """``TD``, a word for controls in another language, or ``non-ADHD`` beside ``ADHD``."""
    denied = {word(text).removeprefix(negation) for negation in _NEGATIONS} - {word(text)}
    return _among(text, _LIKELY_CONTROLS) or (bool(denied) and not denied.isdisjoint(map(word, others)))


def names_no_illness(text: str) -> bool:
    return kind_of_group(text) == "patient" or _among(text, _UNNAMED_ILLNESS)


def without_subject_prefix(name: str) -> str:
    """``07`` of ``Subject_07``, and ``ab`` of BIDS's ``sub-ab``; ``subset_1`` and ``Subira`` have none."""
    if name[:4].casefold() == "sub-":
        return name[4:]
    for prefix in _SUBJECT_PREFIXES:
        if match := re.fullmatch(prefix + r"[-_ ]?(\d.*)", name, re.IGNORECASE):
            return match[1]
    return name


@functools.lru_cache(2**16)
def subject_key(name: str) -> str:
    """What ``sub-007``, ``007``, ``7`` and ``7.0`` have in common."""
    key = without_subject_prefix(tidy(name).lstrip("'").casefold())
    if whole := re.fullmatch(r"(\d+)[.,]0+", key):
        key = whole[1]
    return re.sub(r"\d+", lambda digits: digits[0].lstrip("0") or "0", key)


def without_repeat(stem: str) -> str:
    """``s01`` of ``s01_run2`` and of ``s01-rest_b``, but all of ``s01_rested``."""
    for part in re.finditer(r"[-_ .]([a-zA-Z]+)", stem):
        if part[1].lower() in _REPEATS:
            return stem[: part.start()] or stem
    return stem
