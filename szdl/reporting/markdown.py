"""Formats plain text as a Markdown document in which none of the text is read as markup."""

import re
from collections.abc import Mapping, Sequence

from szdl.reporting.tables import escape_markdown

# At the start of a paragraph, these would begin a heading, a quotation or a list.
_BLOCK_MARKER = re.compile(r"^(\d*)([#>+-]|(?<=\d)[.)](?= ))")


def format_document(title: str, opening: str, sections: Mapping[str, Sequence[str]]) -> str:
    """Format a document, or a part of one.

    Args:
        title: Its title, or an empty string for none.
        opening: A paragraph that precedes the sections, or an empty string for none.
        sections: The paragraphs under each heading. A heading without any is omitted.

    Returns:
        Markdown without a final line break.
    """
    blocks = [title and f"# {escape_markdown(title)}", _format_paragraph(opening)]
    for heading, paragraphs in sections.items():
        if paragraphs:
            blocks += [f"## {escape_markdown(heading)}", *map(_format_paragraph, paragraphs)]
    return "\n\n".join(filter(None, blocks))


def _format_paragraph(text: str) -> str:
    return _BLOCK_MARKER.sub(r"\1\\\2", escape_markdown(text))
