"""Writes the folder of ``szdl manuscript``. It reads only what the runs stored, and refits nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import polars as pl

from szdl.data.store.spreadsheet import write_csv
from szdl.errors import SzdlError
from szdl.evaluation.biomarkers.results import read_biomarkers
from szdl.evaluation.runs.run import Run
from szdl.files import write_text
from szdl.output_folder import require_empty_folder, write_new_folder
from szdl.reporting.figures import use_figure_style
from szdl.reporting.limitations import state_defects
from szdl.reporting.manuscript.checklist import build_checklist
from szdl.reporting.manuscript.figures import FIGURE_STYLE, ManuscriptFigure, draw_figures
from szdl.reporting.manuscript.flow import count_stages
from szdl.reporting.manuscript.models import build_model_table, compare_with_main, name_runs
from szdl.reporting.manuscript.text import Analysis, Sections, compose_methods, compose_results
from szdl.reporting.manuscript.word import WordDocument
from szdl.reporting.markdown import format_document
from szdl.reporting.pages import read_analysis
from szdl.reporting.participants import DIFFERENCE_COLUMN, build_participant_table
from szdl.reporting.references import REFERENCES, cite_data, list_cited_references
from szdl.reporting.tables import Table

_PNG_DPI = 300
# What is omitted from a PDF file, so that the same runs give the same bytes.
_PDF_METADATA = {"CreationDate": None}


@dataclass
class _Manuscript:
    """The parts of a manuscript, as plain text that each format escapes in its own way."""

    caution: str
    methods: Sections
    results: Sections
    tables: list[Table]
    figures: list[ManuscriptFigure]
    checklist: Table
    warnings: list[str]
    data_references: dict[str, str]

    def list_references(self, *parts: Sections) -> list[str]:
        """List the references that are cited in the given sections of the manuscript."""
        text = " ".join(
            paragraph for part in parts for paragraphs in part.values() for paragraph in paragraphs
        )
        return list_cited_references(text, self.data_references)

    @property
    def captions(self) -> Sections:
        """The figures' captions, as a section."""
        numbered = enumerate(self.figures, 1)
        return {"Figure captions": [f"Figure {number}. {figure.caption}" for number, figure in numbered]}


def write_manuscript(runs: Sequence[Run], output: str | PathLike) -> Path:
    """Write the methods, results, tables and figures of a manuscript.

    Args:
        runs: Finished runs. The first is the main one, and the others are compared with it.
        output: A new or empty folder.

    Returns:
        The absolute path of the folder.

    Raises:
        SzdlError: If a run is unfinished or named twice, or the folder holds other files.
    """
    _require_distinct_finished_runs(runs)
    folder = require_empty_folder(output)
    with use_figure_style(FIGURE_STYLE), write_new_folder(output) as scratch:
        manuscript = _compose_manuscript(runs)
        for figure in manuscript.figures:
            _write_figure(scratch / "figures", figure)
        _write_tables(scratch, manuscript.tables)
        _write_markdown(scratch, manuscript)
        _write_word(scratch, manuscript)
    return folder


def _require_distinct_finished_runs(runs: Sequence[Run]) -> None:
    if not runs:
        raise SzdlError("A manuscript needs a run. Name a folder that szdl train wrote.")
    folders = set()
    for run in runs:
        if run.folder.resolve() in folders:
            raise SzdlError(f"{run.folder} is named twice. Name each run once.")
        folders.add(run.folder.resolve())
        # Reading the metrics refuses a run that has none.
        metrics = run.current_metrics
        n_scored = len(metrics["subject"]["per_fold"])
        if n_scored != len(run.finished):
            raise SzdlError(
                f"{run.folder} has not finished: its scores are those of {n_scored} folds, but it holds "
                f"{len(run.finished)}. Run the same szdl train command again to resume it."
            )


def _compose_manuscript(runs: Sequence[Run]) -> _Manuscript:
    named_runs, main = name_runs(runs), runs[0]
    analysis = Analysis(
        named_runs,
        compare_with_main(named_runs),
        count_stages(main),
        read_analysis(main, "audit"),
        read_biomarkers(main.folder),
    )
    figures = draw_figures(main, analysis.stages, analysis.biomarkers)
    participants = build_participant_table(main)
    if main.record["cohort"]["simulated"]:
        participants.notes.insert(0, "The data are simulated.")
    return _Manuscript(
        caution=state_defects(named_runs),
        methods=compose_methods(analysis),
        results=compose_results(analysis, {figure.name: number for number, figure in enumerate(figures, 1)}),
        tables=[participants, build_model_table(named_runs, analysis.tests)],
        figures=figures,
        checklist=build_checklist(analysis),
        warnings=[
            *main.current_metrics["warnings"],
            *(finding["text"] for finding in analysis.flagged_findings),
        ],
        data_references={label: text for run in runs for label, text in cite_data(run.record).items()},
    )


def _write_figure(folder: Path, figure: ManuscriptFigure) -> None:
    write_csv(folder / f"{figure.name}.csv", figure.data)
    figure.figure.savefig(folder / f"{figure.name}.png", dpi=_PNG_DPI)
    figure.figure.set_layout_engine("none")  # The layout takes most of the time, and can be reused.
    figure.figure.savefig(folder / f"{figure.name}.pdf", dpi=_PNG_DPI, metadata=_PDF_METADATA)


def _write_tables(folder: Path, tables: list[Table]) -> None:
    for number, table in enumerate(tables, 1):
        # A spreadsheet would evaluate a group's name in the header if it began like a formula.
        header = [name if name[0].isalnum() else f"'{name}" for name in table.header]
        cells = pl.DataFrame([[cell or None for cell in row] for row in table.rows], header, orient="row")
        write_csv(
            folder / f"table{number}.csv", cells.with_columns(pl.col(f"^{DIFFERENCE_COLUMN}$").cast(float))
        )
    write_text(folder / "tables.tex", "\n\n".join(table.to_latex() for table in tables) + "\n")


def _write_markdown(folder: Path, manuscript: _Manuscript) -> None:
    tables = [
        replace(table, title=f"Table {number}. {table.title}").to_markdown()
        for number, table in enumerate(manuscript.tables, 1)
    ]
    parts = [
        ("Methods", manuscript.methods, []),
        ("Results", manuscript.results | manuscript.captions, tables),
    ]
    for title, sections, appendices in parts:
        references = manuscript.list_references(sections)
        text = [
            format_document(title, manuscript.caution, sections),
            *appendices,
            format_document("", "", {"References": references}),
        ]
        write_text(folder / f"{title.lower()}.md", "\n\n".join(filter(None, text)) + "\n")
    closing = {
        "Warnings of the run and of its audit": manuscript.warnings,
        "Reference": [REFERENCES["Collins et al. 2024"]],
    }
    text = [
        format_document("Notes for the authors", manuscript.caution, {}),
        manuscript.checklist.to_markdown(),
        format_document("", "", closing),
    ]
    write_text(folder / "tripod_ai.md", "\n\n".join(filter(None, text)) + "\n")


def _write_word(folder: Path, manuscript: _Manuscript) -> None:
    document = WordDocument("Methods and results")
    if manuscript.caution:
        document.add_paragraph(manuscript.caution, bold=True)
    for title, sections in [("Methods", manuscript.methods), ("Results", manuscript.results)]:
        document.add_heading(title)
        for heading, paragraphs in sections.items():
            document.add_heading(heading, 2)
            for paragraph in paragraphs:
                document.add_paragraph(paragraph)
    document.add_heading("References")
    checklist_notes = {"": manuscript.checklist.notes}
    cited = manuscript.list_references(
        manuscript.methods, manuscript.results, manuscript.captions, checklist_notes
    )
    for reference in cited:
        document.add_paragraph(reference)

    document.add_heading("Tables", on_new_page=True)
    for number, table in enumerate(manuscript.tables, 1):
        document.add_table(f"Table {number}", table)
    document.add_heading("Figures", on_new_page=True)
    for number, figure in enumerate(manuscript.figures, 1):
        width, height = figure.figure.get_size_inches()
        image = folder / "figures" / f"{figure.name}.png"
        document.add_figure(f"Figure {number}", figure.caption, image, (width, height))
    document.add_heading("Supplement", on_new_page=True)
    document.add_table("Table S1", manuscript.checklist)
    document.save(folder / "manuscript.docx")
