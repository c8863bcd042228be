"""The examples, the guide's blocks and a notebook, on simulated data."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import nbformat
import polars as pl
import pytest
from nbclient import NotebookClient

from tests.recipes import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_prints_its_score_and_draws_its_figure(path, capsys, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path))
    assert re.search(r"\d\.\d\d", capsys.readouterr().out)
    assert Path(f"{path.stem[3:]}.png").read_bytes().startswith(b"\x89PNG")


def test_the_guide_runs(lab, capsys):
    names = {"raws": lab.raws(), "people": pl.DataFrame({"id": lab.names, "diagnosis": lab.labels})}
    for block in re.findall(r"^```py\n(.*?)^```", (ROOT / "docs/python.md").read_text(), re.M | re.S):
        exec(block, names)
    assert "l1 of D4 (4-8 Hz), F3" in capsys.readouterr().out


def test_a_jupyter_kernel_shows_a_run_and_one_progress_bar(finished, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    cells = [
        f"import szdl; szdl.open_run({str(finished.folder)!r})",
        "import time\nfrom szdl.progress import track\nfor _ in track(range(70), 'Folds'): time.sleep(0.01)",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    client, shown = NotebookClient(notebook, kernel_name="python3", timeout=600), []
    process = client.process_message
    client.process_message = lambda message, *rest: (
        shown.append(message["content"]) or process(message, *rest)
    )
    run, bars = (cell.outputs for cell in client.execute().cells)
    assert str(finished.headline) in run[-1].data["text/html"]
    assert any("<progress" in str(content.get("data")) for content in shown)
    assert [output.data["text/html"] for output in bars] == [""]
