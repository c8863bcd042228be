"""Invent studies with unusual names and tables, and count how often szdl reads them correctly.

python -m scripts.naming_schemes [--studies 1000] [--seed 0]

Each study is a folder of empty files, since subjects and labels depend on names and tables alone. A study
must be read correctly, or with a warning, or be refused. An assumption does not count as a warning.
"""

import argparse
import csv
import logging
import random
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from szdl.data.cohorts.draft import propose_settings
from szdl.data.cohorts.folder import Folder
from szdl.data.manifest import Manifest
from szdl.data.study_file import to_dataset_arguments
from szdl.errors import SzdlError

OUTCOMES = ("right", "right, with a warning", "wrong, with a warning", "refused", "wrong, without a warning")
_GROUP_NAMES = [("control", "patient"), ("HC", "SZ"), ("healthy", "schizophrenia")]


@dataclass
class InventedStudy:
    """A study's files and table, with the truth about them.

    Attributes:
        people: The index of the person in each recording, by its path.
        labels: Each person's label.
        table: The columns of participants.csv. It is empty if there is no table.
    """

    people: dict[str, int]
    labels: list[int]
    table: dict[str, list[object]] = field(default_factory=dict)

    def write(self, root: Path) -> None:
        """Create the folder."""
        for name in self.people:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).touch()
        if self.table:
            with (root / "participants.csv").open("w", newline="") as file:
                csv.writer(file).writerows([self.table, *zip(*self.table.values(), strict=True)])

    def is_read_correctly(self, manifest: Manifest) -> bool:
        """Check that every recording is there with its label, and that subjects and people correspond."""
        pairs = {(entry.subject, self.people[entry.name]) for entry in manifest.entries}
        return (
            len(manifest.entries) == len(self.people)
            and len(pairs) == len({subject for subject, _ in pairs}) == len(self.labels)
            and all(entry.label == self.labels[self.people[entry.name]] for entry in manifest.entries)
        )


def invent_words(rng: random.Random, count: int) -> list[str]:
    """Return different words of two or three syllables."""
    words: dict[str, None] = {}
    while len(words) < count:
        syllables = (rng.choice("bdfgklmnprvz") + rng.choice("aeiou") for _ in range(rng.randint(2, 3)))
        words["".join(syllables)] = None
    return list(words)


def _invent_labels(rng: random.Random) -> list[int]:
    labels = [0] * rng.randint(5, 20) + [1] * rng.randint(5, 20)
    return rng.choice([labels, rng.sample(labels, len(labels))])


def _invent_simple_ids(rng: random.Random, labels: list[int]) -> list[str]:
    """Return IDs of one word or number, or with a prefix that is the study's or the group's."""
    count, [prefix, *group_prefixes] = len(labels), invent_words(rng, 3)
    within_group = [labels[:index].count(label) + 1 for index, label in enumerate(labels)]
    in_groups = list(zip(labels, within_group, strict=True))
    return rng.choice(
        [
            [f"s{number + 1:02d}" for number in range(count)],
            [f"{prefix}{number + 1:03d}" for number in range(count)],
            [f"{prefix.upper()}-{number + 1:02d}" for number in range(count)],
            [str(number) for number in rng.sample(range(100, 1900), count)],
            [f"{'cp'[label]}{number:02d}" for label, number in in_groups],
            [f"{group_prefixes[label]}_{number:02d}" for label, number in in_groups],
            invent_words(rng, count),
        ]
    )


def _invent_compound_ids(rng: random.Random, labels: list[int], numbers_restart: bool) -> list[str]:
    """Return IDs that consist of a year, a ward or a site, and a number."""
    size, separator = rng.randint(3, 6), rng.choice("_-")
    word, *sites = invent_words(rng, len(labels) + 1)
    name_batch = rng.choice(
        [lambda batch: str(2005 + batch), lambda batch: f"{word}{batch + 1}", sites.__getitem__]
    )
    if not numbers_restart:
        return [f"{name_batch(rng.randrange(3))}{separator}{index + 1:03d}" for index in range(len(labels))]
    ids = []
    for index, label in enumerate(labels):
        batch, number = divmod(labels[:index].count(label), size)
        ids.append(f"{name_batch(2 * batch + label)}{separator}{number + 1:0{2 + size % 2}d}")
    return ids


def _invent_covariates(rng: random.Random, count: int) -> dict[str, list[object]]:
    columns: dict[str, list[object]] = {
        "age": [rng.randint(18, 65) for _ in range(count)],
        "sex": [rng.choice("mf") for _ in range(count)],
        invent_words(rng, 1)[0]: [index % 2 for index in rng.sample(range(count), count)],
        "status": [rng.choice(["single", "married"]) for _ in range(count)],
    }
    return {name: cells for name, cells in columns.items() if rng.random() < 0.5}


def invent_clean_study(rng: random.Random) -> InventedStudy:
    """Invent a study whose names and table leave a human reader in no doubt."""
    labels, groups = _invent_labels(rng), rng.choice(_GROUP_NAMES)
    layout = rng.choice(
        [
            "{id}",
            "{id}",
            "{id}_run{run}",
            "{id}_{state}",
            "{id}/{task}",
            "{id}/{id}_{task}",
            "{id}/ses-{run}/eeg",
        ]
    )
    is_compound = rng.random() < 0.25
    ids = _invent_compound_ids(rng, labels, False) if is_compound else _invent_simple_ids(rng, labels)
    has_table, tasks = rng.random() < 0.5, invent_words(rng, 3)
    people = {}
    for person, subject in enumerate(ids):
        for run in range(rng.randint(2, 3)):
            name = layout.format(id=subject, run=run + 1, state=["EO", "EC"][run % 2], task=tasks[run])
            people[f"{name}.edf" if has_table else f"{groups[labels[person]]}/{name}.edf"] = person
    study = InventedStudy(people, labels)
    if has_table:
        header, values = rng.choice(
            [("diagnosis", groups), ("group", groups), ("diagnosis", (0, 1)), ("label", (0, 1))]
        )
        study.table = {
            rng.choice(["participant_id", "subject", "ID"]): list(ids),
            header: [values[label] for label in labels],
            **_invent_covariates(rng, len(ids)),
        }
    return study


def invent_unusual_study(rng: random.Random) -> InventedStudy:
    """Invent a study with several recordings per person, which are told apart by words that no list has."""
    labels, groups = _invent_labels(rng), rng.choice(_GROUP_NAMES)
    is_compound = rng.random() < 0.3
    ids = (
        _invent_compound_ids(rng, labels, rng.random() < 0.7)
        if is_compound
        else _invent_simple_ids(rng, labels)
    )
    words, separator = invent_words(rng, 5), rng.choice("__- ")
    serials = iter(rng.sample(range(2100, 9000), 3 * len(ids)))
    make_tag: Callable[[int], str] = rng.choice(
        [
            lambda run: words[run],
            lambda run: words[run],
            lambda run: [words[0], f"{words[1]}{separator}{words[2]}", words[3]][run],
            lambda run: f"{words[0]}{run + 1}",
            lambda run: f"{words[run]}{100 * run + 300}",
            lambda run: str(run + 1),
            lambda run: str(next(serials)),
            lambda run: f"20{rng.randint(10, 22)}{rng.randint(1, 12):02d}{rng.randint(1, 28):02d}",
        ]
    )
    layouts = [
        "{tag}{_}{id}",
        "{id}{_}{tag}",
        "{tag}/{id}",
        "{id}/{tag}",
        "{word}{_}{tag}{_}{id}",
        "{tag}{_}{id}{_}{word}",
    ]
    layout = rng.choice([*layouts, "{id}"] if is_compound else layouts)
    labels_from = rng.choice(["folders", "folders", "subjects", "files", "recordings"])
    share_with_repeats = rng.choice([1, 1, 0.7, 0.3])
    people = {}
    for person, subject in enumerate(ids):
        for run in range(rng.randint(2, 3) if rng.random() < share_with_repeats else 1):
            name = layout.format(id=subject, tag=make_tag(run), word=words[4], _=separator)
            people[f"{groups[labels[person]]}/{name}.edf" if labels_from == "folders" else f"{name}.edf"] = (
                person
            )
    study = InventedStudy(people, labels)
    if labels_from == "folders":
        return study
    if labels_from == "recordings" and "/" in layout:  # Such names alone do not identify a recording.
        labels_from = "files"
    # The table has a row for each subject, or for each recording under its path or its name.
    rows = {
        "subjects": {subject: person for person, subject in enumerate(ids)},
        "files": people,
        "recordings": {Path(name).stem: person for name, person in people.items()},
    }[labels_from]
    header = rng.choice(["diagnosis", "group", "status", "schizophrenia", invent_words(rng, 1)[0]])
    values = rng.choice([groups, (0, 1), ("no", "yes")])
    study.table = {
        "file" if labels_from == "files" else "subject": list(rows),
        header: [values[labels[person]] for person in rows.values()],
    }
    if rng.random() < 0.3:
        answers = [index % 2 for index in rng.sample(range(len(ids)), len(ids))]
        study.table.setdefault(
            rng.choice(["status", "type", "condition"]), [answers[person] for person in rows.values()]
        )
    return study


def classify_outcome(study: InventedStudy, dataset: Folder) -> str:
    """Return the entry of ``OUTCOMES`` that describes how the study is read."""
    try:
        _, manifest = dataset.survey()
    except SzdlError:
        return "refused"
    if manifest.problems:
        return "refused"
    if study.is_read_correctly(manifest):
        return "right, with a warning" if manifest.warnings else "right"
    return "wrong, with a warning" if manifest.warnings else "wrong, without a warning"


def is_stated_by_draft(dataset: Folder) -> bool:
    """Check that the drafted settings give the same entries, with no assumption, under ``data.strict``."""
    _, inferred = dataset.survey()
    settings = to_dataset_arguments(propose_settings(dataset, inferred), Folder)
    _, stated = replace(dataset, strict=True, **settings).survey()
    has_assumptions = any(note.severity == "assumption" for note in stated.notes)
    return stated.entries == inferred.entries and not (stated.problems or has_assumptions)


def write_studies(
    invent: Callable[[random.Random], InventedStudy], count: int, seed: int
) -> Iterator[tuple[InventedStudy, Folder]]:
    """Yield invented studies, each in a temporary folder that lasts until the next is asked for."""
    for index in range(count):
        study = invent(random.Random(f"{invent.__name__} {seed} {index}"))
        with tempfile.TemporaryDirectory() as root:
            study.write(Path(root))
            yield study, Folder(root)


def main() -> None:
    """Print the share of each outcome, and an example of each silent fault and false warning."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000, help="the number of studies of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--drafts", type=int, default=100, help="how many of them to draft settings for")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for title, invent in [("Unusual studies", invent_unusual_study), ("Clean studies", invent_clean_study)]:
        outcomes, drafts = Counter[str](), Counter[bool]()
        for index, (study, dataset) in enumerate(write_studies(invent, options.studies, options.seed)):
            outcome = classify_outcome(study, dataset)
            outcomes[outcome] += 1
            is_fault = outcome == OUTCOMES[-1] or (invent is invent_clean_study and outcome != "right")
            if index < options.drafts and outcome != "refused":
                is_stated = is_stated_by_draft(dataset)
                drafts[is_stated] += 1
                outcome += "" if is_stated else ", and the draft fails"
                is_fault |= not is_stated
            if is_fault:
                print(
                    f"  Study {index} is {outcome}: {', '.join(list(study.people)[:5])}; {list(study.table)}"
                )
        print(f"{title}: {options.studies}")
        for outcome in OUTCOMES:
            print(f"  {outcome:26}{outcomes[outcome]:5}{100 * outcomes[outcome] / options.studies:7.1f} %")
        print(f"  The drafted settings state {drafts[True]} of {drafts.total()} studies.")


if __name__ == "__main__":
    main()
