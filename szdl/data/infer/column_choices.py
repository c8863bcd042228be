"""Reports the guesses about a table's columns, and warns when another column could be the diagnosis.

A column under a standard header, such as ``participant_id`` or ``diagnosis``, involves no guess unless
another column fits too.
"""

from szdl.data.infer.classes import Classes
from szdl.data.infer.paths import split_tokens
from szdl.data.infer.spellings import (
    ALL_DIAGNOSIS_COLUMNS,
    ALL_SUBJECT_COLUMNS,
    BINARY_ANSWERS,
    COVARIATE_COLUMNS,
    DIAGNOSIS_COLUMNS,
    SUBJECT_COLUMNS,
    identify_group,
    normalize_file_name,
    normalize_token,
)
from szdl.data.labels.columns import Column
from szdl.data.readers.text import is_missing
from szdl.errors import format_list
from szdl.notices import Notice

# These headers may just as well describe a recording's quality, a task or a treatment.
_VAGUE_HEADERS = {"type", "category", "status", "condition"}
_DIAGNOSIS_WORDS = {"diagnosis", "diagnosed", "diag", "dx", "case", "disease", "disorder", "affected"}
_STANDARD_COVARIATES = set().union(*COVARIATE_COLUMNS.values())


def review_subject_column(
    table_name: str, chosen: Column, others: list[Column], path_keys: set[str] | None
) -> list[Notice]:
    """Report the choice of the column of subjects, if it was a guess.

    Args:
        table_name: What to call the table.
        chosen: The column that was chosen.
        others: The table's other columns.
        path_keys: The normalized names that occur in the recordings' paths.

    Returns:
        An assumption that names the alternatives, or nothing.
    """
    rivals = [
        column.name
        for column in others
        if column.is_named(ALL_SUBJECT_COLUMNS)
        and column.cells != chosen.cells
        and not (path_keys or set()).isdisjoint(map(normalize_file_name, column.cells))
    ]
    if chosen.is_named(SUBJECT_COLUMNS[0] | SUBJECT_COLUMNS[1] | {"id"}) and not rivals:
        return []
    return [_describe_choice("subject", "subjects", table_name, chosen.name, rivals)]


def review_label_column(
    table_name: str, chosen: Column, others: list[Column], classes: Classes
) -> list[Notice]:
    """Report the choice of the column of diagnoses, if it was a guess.

    Args:
        table_name: What to call the table.
        chosen: The column that was chosen, with its codes decoded.
        others: The table's other columns, also with their codes decoded.
        classes: The user's names for the groups.

    Returns:
        A warning if another column is as plausible and gives other labels, and an assumption if the column
        was guessed. The list is empty if the choice was clear.
    """
    rivals = [column for column in others if _could_be_diagnosis(column) and _disagree(chosen, column)]
    named_like_diagnoses = [column for column in rivals if _is_named_like_diagnosis(column)]
    # A column that says "control" and "patient" speaks for itself. Codes depend on their header.
    names_both_groups = {0, 1} <= {
        classes.label(group) for group in chosen.distinct_values if identify_group(group) or len(group) > 3
    } and not _has_binary_answers(chosen)
    if names_both_groups:
        serious = []
    elif chosen.is_named(_VAGUE_HEADERS):
        serious = rivals
    else:
        is_clear = chosen.is_named(DIAGNOSIS_COLUMNS[0] - {"group"})
        serious = [] if is_clear else [column for column in rivals if _names_an_illness(column)]
    notices = []
    if named_like_diagnoses or serious or not chosen.is_named(DIAGNOSIS_COLUMNS[0]):
        names = [column.name for column in serious or named_like_diagnoses]
        notices.append(_describe_choice("label", "diagnoses", table_name, chosen.name, names))
    if serious:
        names = [column.name for column in serious]
        text = (
            f"The diagnoses are taken from the column {chosen.name} of {table_name}, but "
            f"{format_list(names, 6)} could hold them too, and would give other labels. State the column, as "
            f"with data.label_column={chosen.name} or data.label_column={names[0]}."
        )
        notices.append(Notice("second_label_column", "warning", text, columns=[chosen.name, *names]))
    return notices


def _describe_choice(role: str, content: str, table_name: str, chosen: str, rivals: list[str]) -> Notice:
    alternatives = f", and not from {format_list(rivals, 6)}" if rivals else ""
    text = (
        f"The {content} are taken from the column {chosen} of {table_name}{alternatives}. "
        f"To state the column, set data.{role}_column=NAME."
    )
    return Notice(f"{role}_column_chosen", "assumption", text, columns=[chosen, *rivals])


def _has_binary_answers(column: Column) -> bool:
    return set(map(normalize_token, column.distinct_values)) in map(set, BINARY_ANSWERS)


def _names_an_illness(column: Column) -> bool:
    """Check whether a column's header suggests that the column holds a diagnosis.

    ``schizophrenia``, ``is_patient`` and ``final dx`` do, but ``patient_sex`` does not.
    """
    tokens = [token.casefold() for token in split_tokens(column.header)]
    if column.is_about_relatives or _STANDARD_COVARIATES.intersection(tokens):
        return False
    return any(token in _DIAGNOSIS_WORDS or (len(token) > 1 and identify_group(token)) for token in tokens)


def _is_named_like_diagnosis(column: Column) -> bool:
    return column.is_named(ALL_DIAGNOSIS_COLUMNS) or _names_an_illness(column)


def _could_be_diagnosis(column: Column) -> bool:
    n_values = len(set(map(normalize_token, column.distinct_values)))
    if column.is_named(_STANDARD_COVARIATES) or not 2 <= n_values <= 5:
        return False
    return n_values == 2 or _is_named_like_diagnosis(column)


def _disagree(first: Column, second: Column) -> bool:
    """Check whether two columns would label the rows differently.

    They would if they group the rows differently, or if both are yes/no columns with opposite answers.
    """
    pairs = {
        (normalize_token(one), normalize_token(other))
        for one, other in zip(first.cells, second.cells, strict=True)
        if not (is_missing(one) or is_missing(other))
    }
    if len(pairs) > min(len({one for one, _ in pairs}), len({other for _, other in pairs})):
        return True
    answers = {answer: index for pair in BINARY_ANSWERS for index, answer in enumerate(pair)}
    are_answers = _has_binary_answers(first) and _has_binary_answers(second)
    return are_answers and any(answers[one] != answers[other] for one, other in pairs)
