"""Counts the recordings and subjects that were read, excluded and analysed, and draws them as a diagram."""

import textwrap
from collections import Counter
from dataclasses import dataclass, field

import polars as pl
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from szdl.evaluation.runs.run import Run
from szdl.reporting.prose import count_noun, join_phrases

# Why the design excluded the subjects of a notice, by its code.
_DESIGN_EXCLUSIONS = {
    "subjects_in_other_groups": "in other groups",
    "subjects_without_target": "no value for the target",
}
# A stored reason is text. Those that name a setting are reworded for readers who do not know szdl.
_REASONS_BY_SETTING = {"data.exclude": "excluded by the authors", "data.ignore_groups": "in other groups"}
_MAX_REASONS = 6
_MAX_REASON_CHARACTERS = 120
# The layout, in inches. The exclusions are indented, beside the arrow from one stage to the next.
_LINE_HEIGHT = 0.135
_PADDING = 0.07
_GAP = 0.12
_INDENT = 0.75
_CHARACTERS_PER_INCH = 15


@dataclass
class Count:
    """A count of files, recordings, subjects or segments in the participant flow diagram.

    Attributes:
        n: The number.
        unit: What is counted, in the singular.
        reason: Why these were excluded. It is empty for those that remain.
    """

    n: int
    unit: str
    reason: str = ""

    def __str__(self) -> str:
        return count_noun(self.n, self.unit) + (f" ({self.reason})" if self.reason else "")


@dataclass
class Stage:
    """One box of the participant flow diagram, such as "Read" or "Analysed".

    Attributes:
        title: Its heading.
        counts: What reached this stage, as far as the run recorded it.
        exclusions: What was excluded on the way to the next stage.
    """

    title: str
    counts: list[Count]
    exclusions: list[Count] = field(default_factory=list)


def count_stages(run: Run) -> list[Stage]:
    """Count the recordings and subjects that reached each stage of a run, for the flow diagram.

    Args:
        run: A finished run.

    Returns:
        The stages in order. A number that the run did not record is absent.
    """
    cohort = run.record["cohort"]
    logs, n_subjects = cohort.get("accounts") or [], cohort["subjects"]
    n_recordings = len(logs) or (len(run.manifest) if run.record["format_version"] >= 4 else 0)
    recordings = [Count(n_recordings, "recording")] if n_recordings else []

    unused_subjects = [
        Count(len(notice.subjects), "subject", _DESIGN_EXCLUSIONS[notice.code])
        for notice in run.notices
        if notice.code in _DESIGN_EXCLUSIONS
    ]
    n_read = n_subjects + sum(count.n for count in unused_subjects)
    # The run keeps no log of the recordings of subjects whom the design excluded.
    recordings_read = [] if unused_subjects else recordings
    read = Stage("Read", [*recordings_read, Count(n_read, "subject")], unused_subjects)
    if n_rejected := sum(log["segments_rejected"] for log in logs):
        read.exclusions.append(Count(n_rejected, "segment", "amplitude out of range"))

    tested = set(run.predictions["subject"])
    incomplete = tested & {subject for subjects in run.design.incomplete.values() for subject in subjects}
    untested_reason = "in no test set" if run.is_complete else "in no finished test set"
    unscored = [
        Count(n_subjects - len(tested), "subject", untested_reason),
        Count(len(incomplete), "subject", f"no value for {join_phrases(run.design.incomplete, 'or')}"),
    ]
    stages = [
        read,
        Stage(
            "Analysed",
            [*recordings, Count(n_subjects, "subject"), Count(cohort["segments"], "segment")],
            [count for count in unscored if count.n],
        ),
        Stage("Scored by the primary metric", [Count(len(tested - incomplete), "subject")]),
    ]
    if unused_files := _count_unused_files(cohort.get("left_out", [])):
        further = Count(sum(count.n for count in unused_files), "further file")
        stages.insert(0, Stage("Found in the dataset", [read.counts[0], further], unused_files))
    return stages


def tabulate_stages(stages: list[Stage]) -> pl.DataFrame:
    """Tabulate the counts of the flow diagram, with one row per count."""
    return pl.DataFrame(
        {"stage": stage.title, "status": status, "unit": count.unit, "n": count.n, "reason": count.reason}
        for stage in stages
        for status, counts in [("included", stage.counts), ("excluded", stage.exclusions)]
        for count in counts
    )


def draw_flow(stages: list[Stage], width: float) -> Figure:
    """Draw the participant flow diagram from top to bottom, ``width`` inches wide."""
    figure = Figure((width, 1))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    right, spine = width - 0.03, _INDENT / 2

    def draw_box(left: float, top: float, title: str, paragraphs: list[str], colour: str) -> float:
        line_length = int((right - left - 2 * _PADDING) * _CHARACTERS_PER_INCH)
        lines = [title]
        for paragraph in paragraphs:
            lines += textwrap.wrap(paragraph, line_length, subsequent_indent="   ")
        height = len(lines) * _LINE_HEIGHT + 2 * _PADDING
        axes.add_patch(Rectangle((left, top), right - left, height, fc=colour, ec="black", lw=0.7))
        for index, line in enumerate(lines):
            middle = top + _PADDING + (index + 0.5) * _LINE_HEIGHT
            weight = "normal" if index else "bold"
            axes.text(left + _PADDING, middle, line, va="center", size=7.5, weight=weight)
        return top + height

    def draw_arrow(start: tuple[float, float], end: tuple[float, float]) -> None:
        style = {"arrowstyle": "-|>", "color": "black", "lw": 0.7, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", end, start, arrowprops=style)

    top = 0.03
    for stage in stages:
        bottom = draw_box(0.03, top, stage.title, [", ".join(map(str, stage.counts))], "white")
        top = bottom + 2 * _GAP
        if stage.exclusions:
            top = _GAP + draw_box(_INDENT, bottom + _GAP, "Excluded", [*map(str, stage.exclusions)], "0.94")
            draw_arrow((spine, (bottom + top) / 2), (_INDENT, (bottom + top) / 2))
        if stage is not stages[-1]:
            draw_arrow((spine, bottom), (spine, top))
    figure.set_figheight(bottom + 0.03)
    axes.set(xlim=(0, width), ylim=(bottom + 0.03, 0))
    return figure


def _count_unused_files(files: list[dict[str, str]]) -> list[Count]:
    """Count the dataset's unused files by the reason for their exclusion.

    The rarest reasons are merged into "other reasons". Tables, such as the participants table, are not
    counted.
    """
    stated = [file["reason"] for file in files if not file["reason"].startswith("it is a table")]
    reasons = Counter(
        next((text for setting, text in _REASONS_BY_SETTING.items() if reason.startswith(setting)), None)
        or textwrap.shorten(reason, _MAX_REASON_CHARACTERS)
        for reason in stated
    ).most_common()
    counts = [Count(n, "file", reason) for reason, n in reasons[:_MAX_REASONS]]
    if rare := reasons[_MAX_REASONS:]:
        counts.append(Count(sum(n for _, n in rare), "file", "other reasons"))
    return counts
