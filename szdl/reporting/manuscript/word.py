"""Builds manuscript.docx. All text is inserted as text, so nothing in it is read as markup."""

import re
from pathlib import Path
from typing import Any

import docx
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt, RGBColor

from szdl.reporting.tables import Table

_TEXT_WIDTH_INCHES = 6.5
_MAX_FIGURE_HEIGHT_INCHES = 7.5
_CHARACTER_INCHES = 0.06
_CELL_MARGIN_INCHES = 0.2
_MAX_CELL_CHARACTERS = 40
_CHARACTERS_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class WordDocument:
    """A plain document in the style that journals ask for, to which parts are added in order.

    Args:
        title: The title in the file's properties.
    """

    def __init__(self, title: str) -> None:
        self._document = docx.Document()
        properties = self._document.core_properties
        properties.title, properties.author, properties.comments = title, "", ""
        section = self._document.sections[0]
        section.left_margin = section.right_margin = Inches(1)
        for name, size in [("Normal", 11), ("Caption", 10), ("Heading 1", 14), ("Heading 2", 12)]:
            style = self._document.styles[name]
            style.element.get_or_add_rPr()._remove_rFonts()  # A theme's font would override the name below.
            style.font.name, style.font.size = "Times New Roman", Pt(size)
            style.font.color.rgb = RGBColor(0, 0, 0)
        self._document.styles["Caption"].font.bold = False

    def add_heading(self, text: str, level: int = 1, *, on_new_page: bool = False) -> None:
        """Add a heading of level 1 or 2."""
        self._document.add_heading(_clean(text), level).paragraph_format.page_break_before = on_new_page

    def add_paragraph(self, text: str, *, bold: bool = False) -> None:
        """Add a paragraph of running text."""
        self._document.add_paragraph().add_run(_clean(text)).bold = bold

    def add_table(self, label: str, table: Table) -> None:
        """Add a table with horizontal rules, below its label and title and above its notes."""
        self._add_caption(label, f"{table.title}.").paragraph_format.keep_with_next = True
        grid = self._document.add_table(0, len(table.header))
        grid.autofit = False
        widths = _share_width(table)
        for column, width in zip(grid.columns, widths, strict=True):
            column.width = width
        for index, texts in enumerate([table.header, *table.rows]):
            row = grid.add_row()
            row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
            if not index:
                row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
            rules = ["top", "bottom"] if not index else ["bottom"] if index == len(table.rows) else []
            for cell, text in zip(row.cells, texts, strict=True):
                paragraph = cell.paragraphs[0]
                paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(2)
                run = paragraph.add_run(_clean(text))
                run.bold, run.font.size = not index, Pt(9)
                _add_rules(cell, rules)
        notes = self._document.add_paragraph()
        notes.paragraph_format.space_before = Pt(4)
        notes.add_run(_clean(" ".join(table.notes))).font.size = Pt(9)

    def add_figure(self, label: str, caption: str, image: Path, size: tuple[float, float]) -> None:
        """Add an image above its caption, at its ``size`` in inches unless the page is too small."""
        width, height = size
        scale = min(1, _TEXT_WIDTH_INCHES / width, _MAX_FIGURE_HEIGHT_INCHES / height)
        self._document.add_picture(str(image), width=Inches(scale * width))
        self._document.paragraphs[-1].paragraph_format.keep_with_next = True
        self._add_caption(label, caption)

    def save(self, path: Path) -> None:
        """Write the document to a .docx file."""
        self._document.save(str(path))

    def _add_caption(self, label: str, text: str) -> Any:
        paragraph = self._document.add_paragraph(style="Caption")
        paragraph.add_run(f"{label}. ").bold = True
        paragraph.add_run(_clean(text))
        return paragraph


def _clean(text: str) -> str:
    return _CHARACTERS_NOT_IN_XML.sub(" ", text)


def _share_width(table: Table) -> list[Inches]:
    """Compute the column widths of a table that fills the page's width.

    Each column first gets room for its longest word. The remaining width goes mostly to the columns with the
    longest cells.
    """
    narrowest, wanted = [], []
    for header, *cells in zip(table.header, *table.rows, strict=True):
        longest_word = max(map(len, " ".join([header, *cells]).split()))
        narrowest.append(
            _CELL_MARGIN_INCHES + _CHARACTER_INCHES * min(longest_word, _MAX_CELL_CHARACTERS / 2)
        )
        wanted.append(1 + max(min(max(map(len, cells)), _MAX_CELL_CHARACTERS) - longest_word, 0))
    spare = max(_TEXT_WIDTH_INCHES - sum(narrowest), 0)
    widths = [width + spare * share / sum(wanted) for width, share in zip(narrowest, wanted, strict=True)]
    return [Inches(_TEXT_WIDTH_INCHES * width / sum(widths)) for width in widths]


def _add_rules(cell: Any, sides: list[str]) -> None:
    if sides:
        borders = OxmlElement("w:tcBorders")
        for side in sides:
            borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
        cell._tc.get_or_add_tcPr().append(borders)
