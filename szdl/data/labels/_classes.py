"""Which of a study's groups are the controls, which the patients, and what to call them."""

from dataclasses import dataclass, field

from szdl.data.labels._spellings import ANSWERS, kind_of_group, likely_controls, names_no_illness, word
from szdl.data.labels.groups import Groups
from szdl.data.labels.tables import number, tidy
from szdl.errors import format_list

_SETTINGS = ("data.controls", "data.patients")
_ANSWER_WORDS = {answer for pair in ANSWERS for answer in pair}


@dataclass
class Classes:
    """Which words mean which class. The user's own lists come before the usual spellings.

    ``named`` lists the groups by label, in place of controls and patients. If it is ``partial``, as one of
    several cohorts is, some may be absent. ``pooled`` gives everybody the label 0, for a study of a number.
    """

    controls: list[str] = field(default_factory=list)
    patients: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    named: list[str] = field(default_factory=list)
    partial: bool = False
    pooled: bool = False

    def label(self, text: str) -> int | None:
        if (listed := self.listed_as(text)) is not None:
            return listed
        if self.named:
            alike = [label for label, name in enumerate(self.named) if _identity(name) == _identity(text)]
            return alike[0] if len(alike) == 1 and not self.ignores(text) else None
        kind = kind_of_group(text)
        return None if kind is None or self.ignores(text) else int(kind != "control")

    def listed_as(self, text: str) -> int | None:
        lists = enumerate([[name] for name in self.named] or [self.controls, self.patients])
        return next((label for label, own in lists if word(text) in map(word, own)), None)

    def mentions(self, text: str) -> bool:
        return self.listed_as(text) is not None or self.ignores(text)

    def ignores(self, text: str) -> bool:
        return word(text) in map(word, self.ignored)


@dataclass
class Assignment:
    """By each group as it is spelled: its label, or the reason why it is left out. In doubt, neither."""

    labels: dict[str, int] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    groups: Groups = field(default_factory=Groups)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def assign(where: str, members: dict[str, list[str]], classes: Classes, column: str = "") -> Assignment:
    """Sort the groups of a table or folder, given with their ``members``, into two classes.

    ``column`` is the header above them, if it says more than "diagnosis".
    """
    if classes.named:
        return _assign_named(where, members, classes)
    result = Assignment()
    for group in members:
        if (label := _stated_label(group, classes)) is not None:
            result.labels[group] = label
        elif classes.ignores(group):
            result.left_out[group] = "data.ignore_groups leaves it out"
    if ignored := [member for group in result.left_out for member in members[group]]:
        result.notes.append(f"data.ignore_groups leaves out {format_list(ignored, 10)}")

    def undecided() -> list[str]:
        return [group for group in members if group not in result.labels and group not in result.left_out]

    if inferred := _inferred(undecided(), result.labels, classes, column):
        result.labels |= inferred
        controls, patients = (format_list(_spelled_once(_of(result.labels, label))) for label in (0, 1))
        result.notes.append(
            f"{where} has the labels {controls} and {patients}, "
            f"read as {controls} for controls and {patients} for patients"
        )
    if classes.patients and set(result.labels.values()) == {0, 1}:
        for group in undecided():
            result.left_out[group] = f"its group, {group}, is not one of the two that are compared"
            result.notes.append(
                f"the group '{group}' is not picked, which leaves out {format_list(members[group])}"
            )
    if undecided():
        unknown = {group: members[group] for group in undecided()}
        result.problems.append(unknown_groups(where, unknown, list(result.labels)))
    result.problems += [
        f"{name} is in both data.controls and data.patients. Take it out of one."
        for name in classes.controls
        if word(name) in map(word, classes.patients)
    ]
    result.notes += _remarks(list(members), result.labels, classes)
    result.groups = _named(result.labels, column)
    return result


def _assign_named(where: str, members: dict[str, list[str]], classes: Classes) -> Assignment:
    result = Assignment({group: label for group in members if (label := classes.label(group)) is not None})
    result.left_out = {
        group: f"its group, {group}, is not in design.groups"
        for group in members
        if group not in result.labels
    }
    result.groups = Groups.of(classes.named)
    absent = [name for label, name in enumerate(classes.named) if label not in result.labels.values()]
    if absent and not (classes.partial and result.labels):
        result.problems.append(
            f"design.groups names {format_list(absent, 10)}, but {where.replace('The ', 'the ')} has the groups "
            f"{format_list(_spelled_once(list(members)), 20) or 'of no name'}. Choose among those."
        )
    return result


def unknown_groups(where: str, groups: dict[str, list[str]], known: list[str] | None = None) -> str:
    listed = "; ".join(f"'{group}' ({format_list(members)})" for group, members in list(groups.items())[:20])
    listed += f"; and {len(groups) - 20} more" * (len(groups) > 20)
    beside = ", beside " + format_list((f"'{group}'" for group in _spelled_once(known)), 10) if known else ""
    return (
        f"{where} has groups that are neither controls nor patients by their names: {listed}{beside}. "
        "Pick two with data.controls=[...] and data.patients=[...], each of which may list several, leave "
        "some out with data.ignore_groups=[...], or compare more than two with design.groups=[...]."
    )


def _identity(group: str) -> str:
    """What ``SZ``, ``sz`` and ``Schizophrenia`` have in common."""
    return kind_of_group(group) or word(group)


def _spelled_once(groups: list[str]) -> list[str]:
    first: dict[str, str] = {}
    for group in groups:
        first.setdefault(_identity(group), group)
    return list(first.values())


def _of(labels: dict[str, int], label: int) -> list[str]:
    return [group for group, own in labels.items() if own == label]


def _stated_label(group: str, classes: Classes) -> int | None:
    """One list adds to the usual spellings. Both together pick the groups, and no other joins them."""
    if not (classes.controls and classes.patients) or classes.listed_as(group) is not None:
        return classes.label(group)
    lists = enumerate([classes.controls, classes.patients])
    alike = [label for label, own in lists if _identity(group) in map(_identity, own)]
    return alike[0] if len(alike) == 1 and not classes.ignores(group) else None


def _inferred(unknown: list[str], known: dict[str, int], classes: Classes, column: str) -> dict[str, int]:
    """The labels that follow without being told: the one group beside the controls is the patients."""
    words = {word(group) for group in unknown}
    if not (known or classes.controls or classes.patients):
        # Under a header such as is_control, "yes" is the controls' answer.
        asks_for_controls = kind_of_group(word(column).removeprefix("is")) == "control"
        for pair in (answers[::-1] if asks_for_controls else answers for answers in ANSWERS):
            if words == set(pair):
                return {group: pair.index(word(group)) for group in unknown}
    labels = {}
    if 0 not in known.values() and not classes.controls:
        labels = {group: 0 for group in unknown if likely_controls(group, [*unknown, *known])}
        # The user has named the patients, and one group is left.
        if not labels and len(words) == 1 and any(classes.listed_as(group) for group in known):
            labels = dict.fromkeys(unknown, 0)
    rest = [group for group in unknown if group not in labels]
    only_controls = {*known.values(), *labels.values()} == {0}
    if only_controls and not classes.patients and len({word(group) for group in rest}) == 1:
        labels |= dict.fromkeys(rest, 1)
    return labels


def _remarks(found: list[str], labels: dict[str, int], classes: Classes) -> list[str]:
    notes = [
        f"{format_list(pooled, 10)} count as one group; {' and '.join(_SETTINGS)} together pick others"
        for pooled in (_spelled_once(_of(labels, label)) for label in (0, 1))
        if len(pooled) > 1
    ]
    present = set(map(_identity, found))
    lists = zip(
        [*_SETTINGS, "data.ignore_groups"], [classes.controls, classes.patients, classes.ignored], strict=True
    )
    for setting, names in lists:
        if absent := [name for name in names if _identity(name) not in present]:
            notes.append(
                f"{setting} names {format_list(absent)}, but the groups are {format_list(found, 10)}"
            )
    return notes


def _named(labels: dict[str, int], column: str) -> Groups:
    """Codes such as 0 and 1 name nothing, so the column's header stands in where it can."""
    controls, patients = (_spelled_once(_of(labels, label)) for label in (0, 1))
    if all(word(group) in _ANSWER_WORDS for group in labels):
        controls, patients = (
            ["Control"],
            [
                column
                if column and "control" not in word(column) and kind_of_group(column) != "control"
                else "Patient"
            ],
        )
    names = [
        " + ".join(
            tidy(name) if number(name) is None else f"{column or 'Group'} {word(name)}" for name in own
        )
        for own in (controls or ["Control"], patients or ["Patient"])
    ]
    return Groups(names[0], names[1], _condition(patients, names[1]))


def _condition(patients: list[str], name: str) -> str:
    """What follows "the probability of"."""
    if all(map(names_no_illness, patients)):
        return "being a patient"
    kind = kind_of_group(patients[0]) if len(patients) == 1 else None
    return kind if kind and kind != "control" else name
