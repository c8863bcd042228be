"""Lists, for each guess about subjects and labels, the settings that make the guess unnecessary.

``data.strict``, the drafted study file and the dataset's notices all follow this one table.
"""

from collections.abc import Collection, Iterable

from szdl.notices import Notice

_SUBJECTS = ("files", "subject_from")
_CLASSES = ("controls", "patients")
# By the code of a notice: the data.* settings that state what it guesses or doubts.
SETTINGS_BY_GUESS: dict[str, tuple[str, ...]] = {
    "affix_read_as_session": _SUBJECTS,
    "ambiguous_template": _SUBJECTS,
    "category_folders_skipped": _SUBJECTS,
    "folder_may_hold_several_subjects": _SUBJECTS,
    "subject_in_other_token": _SUBJECTS,
    "subjects_from_paths": _SUBJECTS,
    "subjects_may_be_merged": _SUBJECTS,
    "subjects_may_be_split": _SUBJECTS,
    "subjects_merged": _SUBJECTS,
    "spellings_merged": _SUBJECTS,
    "subject_column_chosen": ("subject_column",),
    "table_split_by_subject": ("subject_column",),
    "table_chosen": ("labels", "label_column"),
    "label_column_chosen": ("label_column",),
    "second_label_column": ("label_column",),
    "diagnosis_borrowed": ("label_column",),
    "diagnoses_from_folders": _CLASSES,
    "groups_merged": _CLASSES,
    "labels_inferred": _CLASSES,
    "zero_one_labels": _CLASSES,
}
# Most guesses are not made once their setting is given. These steps are still taken, but are then no guess.
_SETTLED_BY = {
    "all_tasks_used": ("files", "subject_from"),
    "spellings_merged": _SUBJECTS,
    "table_split_by_subject": ("subject_column",),
    "table_chosen": ("label_column",),
    "diagnosis_borrowed": ("label_column",),
    "diagnoses_from_folders": ("files", *_CLASSES, "classes"),
}


def settle_assumptions(notices: Iterable[Notice], given: Collection[str]) -> list[Notice]:
    """Lower a notice's severity to ``info`` if the user's settings already state what it assumes.

    Args:
        notices: The notices about a study.
        given: The names of the ``data.*`` settings that the user has given.

    Returns:
        The same notices, some with the severity ``info``.
    """
    return [
        notice.replace_fields(severity="info")
        if any(setting in given for setting in _SETTLED_BY.get(notice.code, ()))
        else notice
        for notice in notices
    ]


def refuse_guesses(notices: Iterable[Notice]) -> list[str]:
    """Write the error message that ``data.strict`` gives for each guess about subjects or labels.

    With ``data.strict=true``, szdl refuses to guess. Each message names the settings to give instead.
    """
    problems = []
    for notice in notices:
        if notice.severity != "info" and (settings := SETTINGS_BY_GUESS.get(notice.code)):
            needed = (" and " if settings == _CLASSES else " or ").join(f"data.{name}" for name in settings)
            problems.append(f"data.strict=true refuses to guess, so set {needed}. Without it: {notice}")
    return problems
