"""Decide which of a study's groups are the controls, which are the patients, and what to call them.

A *group* is a name as a table or a folder spells it, such as ``HC``. A *label* is the number of a class.
"""

import re
from dataclasses import dataclass, field

from szdl.data.infer.spellings import (
    BINARY_ANSWERS,
    identify_group,
    is_generic_patient,
    is_likely_control,
    normalize_group,
    normalize_token,
)
from szdl.data.labels.groups import Groups
from szdl.data.labels.levels import Levels, means_unknown
from szdl.data.readers.text import clean_cell, parse_number
from szdl.design.relatives import RELATIVE_DIAGNOSIS_PATTERN
from szdl.errors import format_list
from szdl.notices import Notice

# The reason that is stored for a recording whose group is in data.ignore_groups.
IGNORED_GROUP_REASON = "data.ignore_groups leaves it out"

_ANSWER_TOKENS = {answer for pair in BINARY_ANSWERS for answer in pair}
_NEGATED = re.compile(r"\W*(no|non|not|without|never|free of)\b", re.IGNORECASE)


@dataclass
class Classes:
    """The user's settings for mapping groups to labels. They take precedence over the standard spellings.

    Attributes:
        controls: The groups that get label 0 (``data.controls``).
        patients: The groups that get label 1 (``data.patients``).
        ignored: The groups to exclude (``data.ignore_groups``).
        named: One group for each label (``design.groups``). It replaces ``controls`` and ``patients``.
        partial: Whether some groups of ``named`` may be absent, as they may in one of several cohorts.
        pooled: Whether every subject gets label 0, for a regression that needs no diagnoses.
    """

    controls: list[str] = field(default_factory=list)
    patients: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    named: list[str] = field(default_factory=list)
    partial: bool = False
    pooled: bool = False

    def label(self, text: str) -> int | None:
        """Label a group by the settings, or else by the standard spellings.

        Args:
            text: The group's name.

        Returns:
            The label, or None if the group is ignored or not recognized.
        """
        listed_label = self.find_listed_label(text)
        if listed_label is not None:
            return listed_label
        if self.ignores(text):
            return None
        if self.named:
            key = normalize_group(text)
            labels = [label for label, name in enumerate(self.named) if normalize_group(name) == key]
            return labels[0] if len(labels) == 1 else None
        standard_group = identify_group(text)
        return None if standard_group is None else int(standard_group != "control")

    def find_listed_label(self, text: str) -> int | None:
        """Return the label under which the settings list this group name, or None if they do not list it.

        Case and punctuation are ignored, but synonyms such as ``SZ`` and ``schizophrenia`` do not match.
        """
        names_by_label = [[name] for name in self.named] or [self.controls, self.patients]
        for label, names in enumerate(names_by_label):
            if normalize_token(text) in map(normalize_token, names):
                return label
        return None

    def mentions(self, text: str) -> bool:
        """Check whether this group name is listed in the settings, as a class or as a group to ignore."""
        return self.find_listed_label(text) is not None or self.ignores(text)

    def ignores(self, text: str) -> bool:
        """Check whether ``data.ignore_groups`` lists this name."""
        return normalize_token(text) in map(normalize_token, self.ignored)


@dataclass
class LabelAssignment:
    """The label of each of a study's groups, or the reason why the group is excluded.

    A group that could not be labelled is *undecided*. It is in neither ``labels`` nor ``excluded``.

    Attributes:
        labels: The label of each group that is used, by its spelling.
        excluded: The reason for each group that is not used.
        groups: The names of the classes, for figures and messages.
        problems: Error messages. The study cannot be used unless this is empty.
        notes: What was assumed or excluded.
    """

    labels: dict[str, int] = field(default_factory=dict)
    excluded: dict[str, str] = field(default_factory=dict)
    groups: Groups = field(default_factory=Groups)
    problems: list[str] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)

    def is_decided(self, group: str) -> bool:
        """Check whether a group has a label or has been excluded."""
        return group in self.labels or group in self.excluded


def assign_labels(
    where: str, members: dict[str, list[str]], classes: Classes, header: str = ""
) -> LabelAssignment:
    """Give each group of a table or a folder its label.

    Args:
        where: What to call the table or folder at the start of a sentence.
        members: The subjects or files of each group, for messages.
        classes: The user's settings.
        header: The header of the groups' column, if it says more than "diagnosis", as ``ADHD`` does.

    Returns:
        The labels, with the problems and assumptions. There are two classes unless ``classes.named`` is set.
    """
    if classes.named:
        return _assign_named_groups(where, members, classes)
    assignment = LabelAssignment()
    for group in members:
        label = _find_stated_label(group, classes)
        if label is not None:
            assignment.labels[group] = label
        elif classes.ignores(group):
            assignment.excluded[group] = IGNORED_GROUP_REASON
    if ignored := [member for group in assignment.excluded for member in members[group]]:
        text = f"data.ignore_groups excludes {format_list(ignored, 10)}."
        assignment.notes.append(Notice("groups_ignored", "info", text))

    def list_undecided() -> list[str]:
        return [group for group in members if not assignment.is_decided(group)]

    if inferred := _infer_labels(list_undecided(), assignment.labels, classes, header):
        assignment.labels |= inferred
        assignment.notes.append(_describe_inferred_labels(where, assignment.labels))
    if classes.patients and set(assignment.labels.values()) == {0, 1}:
        for group in list_undecided():
            assignment.excluded[group] = f"its group, {group}, is not one of the two that are compared"
            text = (
                f"The group '{group}' is in neither data.controls nor data.patients, "
                f"which excludes {format_list(members[group])}."
            )
            assignment.notes.append(Notice("group_not_compared", "info", text))
    if undecided := {group: members[group] for group in list_undecided()}:
        assignment.problems.append(describe_unknown_groups(where, undecided, list(assignment.labels)))
    assignment.problems += [
        f"{name} is in both data.controls and data.patients. Remove it from one of them."
        for name in classes.controls
        if normalize_token(name) in map(normalize_token, classes.patients)
    ]
    assignment.notes += _describe_merged_groups(assignment.labels, classes)
    assignment.notes += _describe_absent_groups(list(members), classes)
    assignment.groups = _name_classes(assignment.labels, header)
    return assignment


def _assign_named_groups(where: str, members: dict[str, list[str]], classes: Classes) -> LabelAssignment:
    """Label the groups in the order of ``design.groups``, and exclude all others."""
    assignment = LabelAssignment(groups=Groups.from_names(classes.named))
    for group in members:
        label = classes.label(group)
        if label is None:
            assignment.excluded[group] = f"its group, {group}, is not in design.groups"
        else:
            assignment.labels[group] = label
    absent = [name for label, name in enumerate(classes.named) if label not in assignment.labels.values()]
    may_be_absent = classes.partial and bool(assignment.labels)
    if absent and not may_be_absent:
        present = format_list(_drop_respellings(list(members)), 20)
        contents = f"the groups {present}" if present else "no named groups"
        assignment.problems.append(
            f"design.groups names {format_list(absent, 10)}, but {where.replace('The ', 'the ')} has "
            f"{contents}. Choose among the groups that it has."
        )
    return assignment


def describe_unknown_groups(where: str, groups: dict[str, list[str]], known: list[str] | None = None) -> str:
    """Write the error message for groups that could not be labelled.

    Args:
        where: What to call the table or folder at the start of a sentence.
        groups: The subjects or files of each such group.
        known: The groups that did get a label.

    Returns:
        The message, which lists the settings that resolve it.
    """
    listed = "; ".join(f"'{group}' ({format_list(members)})" for group, members in list(groups.items())[:20])
    if len(groups) > 20:
        listed += f"; and {len(groups) - 20} more"
    if known:
        listed += ", beside " + format_list((f"'{group}'" for group in _drop_respellings(known)), 10)
    return (
        f"{where} has groups that are neither controls nor patients by their names: {listed}. "
        "Choose two classes with data.controls=[...] and data.patients=[...], each of which may list several "
        "names, exclude groups with data.ignore_groups=[...], or compare more than two with "
        "design.groups=[...]."
    )


def _drop_respellings(groups: list[str]) -> list[str]:
    """Keep the first spelling of each group."""
    first_spellings: dict[str, str] = {}
    for group in groups:
        first_spellings.setdefault(normalize_group(group), group)
    return list(first_spellings.values())


def _list_groups(labels: dict[str, int], label: int) -> list[str]:
    """List the groups whose label is ``label``, with one spelling for each group."""
    return _drop_respellings([group for group in labels if labels[group] == label])


def _find_stated_label(group: str, classes: Classes) -> int | None:
    """Label a group from the settings and the standard spellings, or return None if that needs a guess.

    If only one of ``data.controls`` and ``data.patients`` is set, standard names such as ``HC`` are still
    recognized. If both are set, only the listed groups and their synonyms get a label.
    """
    has_both_lists = bool(classes.controls and classes.patients)
    if not has_both_lists or classes.find_listed_label(group) is not None:
        return classes.label(group)
    labels = [
        label
        for label, names in enumerate([classes.controls, classes.patients])
        if normalize_group(group) in map(normalize_group, names)
    ]
    return labels[0] if len(labels) == 1 and not classes.ignores(group) else None


def _infer_labels(
    undecided: list[str], stated: dict[str, int], classes: Classes, header: str
) -> dict[str, int]:
    """Guess labels for the groups that neither the settings nor the standard spellings identify.

    Answers such as no and yes become 0 and 1, and a name such as ``TD`` means the controls. If only the
    controls are known and exactly one other group remains, that group is taken to be the patients.
    """
    tokens = {normalize_token(group) for group in undecided}
    if not (stated or classes.controls or classes.patients):
        # Under a header such as is_control, "yes" is the controls' answer.
        asks_for_controls = identify_group(normalize_token(header).removeprefix("is")) == "control"
        for answers in BINARY_ANSWERS:
            if tokens == set(answers):
                by_label = answers[::-1] if asks_for_controls else answers
                return {group: by_label.index(normalize_token(group)) for group in undecided}
    inferred = {}
    if 0 not in stated.values() and not classes.controls:
        inferred = {group: 0 for group in undecided if is_likely_control(group, [*undecided, *stated])}
        patients_are_listed = any(classes.find_listed_label(group) == 1 for group in stated)
        if not inferred and len(tokens) == 1 and patients_are_listed:
            inferred = dict.fromkeys(undecided, 0)
    remaining = [group for group in undecided if group not in inferred]
    has_only_controls = {*stated.values(), *inferred.values()} == {0}
    if has_only_controls and not classes.patients and len(set(map(normalize_token, remaining))) == 1:
        inferred |= dict.fromkeys(remaining, 1)
    return inferred


def _describe_inferred_labels(where: str, labels: dict[str, int]) -> Notice:
    """Report which groups were taken to be the controls and the patients."""
    controls, patients = format_list(_list_groups(labels, 0)), format_list(_list_groups(labels, 1))
    return Notice(
        "zero_one_labels" if (controls, patients) == ("0", "1") else "labels_inferred",
        "assumption",
        f"{where} has the labels {controls} and {patients}, which are read as {controls} for controls and "
        f"{patients} for patients. To state the classes, set data.controls=[...] and data.patients=[...].",
    )


def _describe_merged_groups(labels: dict[str, int], classes: Classes) -> list[Notice]:
    """Report each class that consists of more than one group, unless the settings list them all."""
    return [
        Notice(
            "groups_merged",
            "assumption",
            f"The groups {format_list(groups, 10)} count as one class. "
            "To compare other groups, set both data.controls=[...] and data.patients=[...].",
        )
        for groups in (_list_groups(labels, 0), _list_groups(labels, 1))
        if len(groups) > 1 and not all(map(classes.mentions, groups))
    ]


def _describe_absent_groups(groups: list[str], classes: Classes) -> list[Notice]:
    """Report the names in the settings that match none of the study's groups."""
    present = set(map(normalize_group, groups))
    settings = {
        "data.controls": classes.controls,
        "data.patients": classes.patients,
        "data.ignore_groups": classes.ignored,
    }
    notices = []
    for setting, names in settings.items():
        if absent := [name for name in names if normalize_group(name) not in present]:
            text = f"{setting} names {format_list(absent)}, but the groups are {format_list(groups, 10)}."
            notices.append(Notice("listed_group_absent", "info", text))
    return notices


def _name_classes(labels: dict[str, int], header: str) -> Groups:
    """Choose the display names of the two classes from the names of their groups.

    If the groups are answers such as 0 and 1, the patients are named after the column's header.
    """
    controls, patients = _list_groups(labels, 0), _list_groups(labels, 1)
    if all(normalize_token(group) in _ANSWER_TOKENS for group in labels):
        header_means_controls = "control" in normalize_token(header) or identify_group(header) == "control"
        controls = ["Control"]
        patients = [header if header and not header_means_controls else "Patient"]

    def name_group(group: str) -> str:
        if parse_number(group) is None:
            return clean_cell(group)
        return f"{header or 'Group'} {normalize_token(group)}"

    controls_name = " + ".join(map(name_group, controls or ["Control"]))
    patients_name = " + ".join(map(name_group, patients or ["Patient"]))
    return Groups(controls_name, patients_name, _name_condition(patients, patients_name))


def _name_condition(patients: list[str], class_name: str) -> str:
    """Name the predicted condition, to complete a phrase such as "the probability of schizophrenia"."""
    if all(map(is_generic_patient, patients)):
        return "being a patient"
    standard_group = identify_group(patients[0]) if len(patients) == 1 else None
    return standard_group if standard_group and standard_group != "control" else class_name


def decode_groups(cells: list[str], levels: Levels, classes: Classes) -> list[str]:
    """Replace each code in a column by the group that it stands for.

    A cell is kept if it is a meaningful name already, or if the settings list it. If the settings put a code
    in one class and its description in ``levels`` puts it in the other, the settings are followed and nothing
    is replaced.

    Args:
        cells: The column's cells.
        levels: The description of each code.
        classes: The user's settings.

    Returns:
        One group for each cell. It is empty where the code means that the group is unknown.
    """
    if find_contradicted_codes(levels, classes):
        return cells
    control_codes = _find_control_codes(levels)

    def decode(cell: str) -> str:
        token = normalize_token(cell)
        description = levels.get(token)
        if description is None or classes.mentions(cell):
            return cell
        if classes.mentions(description):
            return description
        if means_unknown(description):
            return ""
        reads_as_control = identify_group(cell) == "control" or is_likely_control(cell, [])
        if token in control_codes:
            if reads_as_control:
                return cell
            return description if identify_group(description) else "Control"
        is_code = len(cell) == 1 or bool(re.search(r"\d", cell)) or token in ("yes", "no", "true", "false")
        is_misleading = reads_as_control and bool(control_codes)
        return description if is_code or is_misleading else cell

    groups = {cell: decode(cell) for cell in set(cells)}
    return [groups[cell] for cell in cells]


def find_contradicted_codes(levels: Levels, classes: Classes) -> list[str]:
    """Find the codes that the settings put in one class and their descriptions in the other.

    Args:
        levels: The description of each code.
        classes: The user's settings.

    Returns:
        The codes, as the settings spell them.
    """
    control_codes = _find_control_codes(levels)
    contradicted = [code for code in classes.patients if normalize_token(code) in control_codes]
    if len(levels) == 2:
        contradicted += [
            code
            for code in classes.controls
            if identify_group(levels.get(normalize_token(code), "")) not in (None, "control")
        ]
    return contradicted


def is_illness(text: str) -> bool:
    """Check whether a cell under the header "diagnosis" names an illness of the subject."""
    is_well = _NEGATED.match(text) or _describes_controls(text) or RELATIVE_DIAGNOSIS_PATTERN.search(text)
    return len(text) > 1 and not (is_well or means_unknown(text))


def _find_control_codes(levels: Levels) -> set[str]:
    """Find which of a column's codes stand for the controls, from the codes' descriptions.

    A standard name such as ``HC`` is tried first, then looser wording such as ``healthy volunteers`` or ``no
    diagnosis``. Looser wording counts only if it matches exactly one code.
    """
    if standard := {code for code, text in levels.items() if identify_group(text) == "control"}:
        return standard
    descriptions = list(levels.values())
    described = {code for code, text in levels.items() if _describes_controls(text)}
    healthy = {code for code in described if "health" in levels[code].lower()}
    likely = {code for code, text in levels.items() if is_likely_control(text, descriptions)}
    negated = {
        code
        for code, text in levels.items()
        if _NEGATED.match(text) and normalize_token(text) != "no" and not means_unknown(text)
    }
    return next((codes for codes in (described, healthy, likely, negated) if len(codes) == 1), set())


def _describes_controls(text: str) -> bool:
    """Check whether a free-text description of a group means the controls.

    ``matched healthy volunteers`` does. ``patients matched to controls`` and ``no control`` do not.
    """
    if _NEGATED.match(text) or RELATIVE_DIAGNOSIS_PATTERN.search(text):
        return False
    # The first token that names any group decides.
    for token in re.findall(r"[^\W_]{2,}", text):
        if is_likely_control(token, []) or token.lower() == "typically":
            return True
        if standard_group := identify_group(token):
            return standard_group == "control"
    return False
