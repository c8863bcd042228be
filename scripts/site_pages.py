"""MkDocs hooks: the README as the site's first page, and a page of the examples."""

import ast
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_config(config: Any) -> None:
    """The pages are in the order of the README's table, and any others follow."""
    listed = re.findall(r"\(docs/([\w-]+\.md)", _readme().rpartition("## Manual")[2])
    others = sorted(path.name for path in (ROOT / "docs").glob("*.md"))
    config.nav = list(dict.fromkeys(["index.md", "python.md", "examples.md", "api.md", *listed, *others]))


def on_files(files: Any, config: Any) -> None:
    index = _unlinked(_readme(), r"(?!docs/|https?:|#)").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=index))
    examples = map(_section, sorted((ROOT / "examples").glob("*.py")))
    files.append(File.generated(config, "examples.md", content="\n\n".join(["# Examples", *examples])))


def on_page_markdown(markdown: str, **page: Any) -> str:
    return _unlinked(markdown.replace("](../README.md", "](index.md"), r"\.\./")


def _readme() -> str:
    return (ROOT / "README.md").read_text(encoding="utf-8")


def _unlinked(markdown: str, start: str) -> str:
    """Links to the repository's other files become plain text, since the site lacks those."""
    return re.sub(rf"\[([^\]]+)\]\({start}[^)]+\)", r"\1", markdown)


def _section(path: Path) -> str:
    source = path.read_text(encoding="utf-8")
    title = path.stem.partition("_")[2].replace("_", " ").capitalize().replace("Mne", "MNE")
    code = source.split('"""', 2)[2].strip()
    summary = ast.get_docstring(ast.parse(source))
    return f"## {title}\n\n{summary}\n\n`examples/{path.name}`\n\n```python\n{code}\n```"
