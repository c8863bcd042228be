"""``szdl.compare`` and ``szdl.manuscript``, which take several runs."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from szdl.api.process_state import preserve_process_state
from szdl.api.results import open_run
from szdl.errors import SzdlError
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring import compare as ranking

RunOrFolder = Run | str | PathLike


class Comparison(dict[str, Any]):
    """The result of `szdl.compare`, as a dict with the keys `boards` and `unranked`.

    A board is a ranking of the runs that tested the same subjects by the same metric. Runs that leak or are
    incomplete are unranked, each with a `reason`.
    """

    @property
    def table(self) -> pl.DataFrame:
        """A row for each ranked run, best first: `board`, `name`, `metric`, `value`, `low` and `high`."""
        rows = [
            (
                number,
                run["name"],
                run["headline"]["metric"],
                run["headline"]["value"],
                *run["headline"]["interval"],
            )
            for number, board in enumerate(self["boards"])
            for run in board["runs"]
        ]
        return pl.DataFrame(rows, ["board", "name", "metric", "value", "low", "high"], orient="row")

    @property
    def pairs(self) -> pl.DataFrame:
        """A row for each paired test: `first`, `second`, `difference`, `low`, `high`, `p` and `p_holm`."""
        rows = [
            (pair["first"], pair["second"], test["difference"], *test["interval"], pair["p"], pair["p_holm"])
            for board in self["boards"]
            for pair in board["pairs"]
            if (test := pair.get("headline"))
        ]
        return pl.DataFrame(
            rows, ["first", "second", "difference", "low", "high", "p", "p_holm"], orient="row"
        )

    def __repr__(self) -> str:
        return "\n".join([str(self.table), str(self.pairs), *self._list_remarks()])

    def _repr_html_(self) -> str:
        from html import escape

        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self._list_remarks())
        return self.table._repr_html_() + self.pairs._repr_html_() + remarks

    def _list_remarks(self) -> list[str]:
        remarks = [f"{run['name']} is not ranked. {run['reason']}" for run in self["unranked"]]
        if any(run["simulated"] for board in self["boards"] for run in board["runs"]):
            remarks.append("Scores on simulated data say nothing about real patients.")
        return remarks


def compare(*runs: RunOrFolder | Iterable[RunOrFolder]) -> Comparison:
    """Rank runs by their primary metric, and test the difference of each pair, as `szdl compare` does.

    Args:
        *runs: Two or more runs or their folders, one by one or as a list.

    Returns:
        The ranking as `table`, and the paired tests as `pairs`. Nothing is written.
    """
    return Comparison(ranking.compare(open_all(runs)))


def manuscript(*runs: RunOrFolder | Iterable[RunOrFolder], output: str | PathLike | None = None) -> Path:
    """Write the methods, results, tables and figures of a manuscript, as `szdl manuscript` does.

    Args:
        *runs: Runs or their folders, one by one or as a list. The first is the main one, and the others are
            compared with it.
        output: A new or empty folder. After a list of runs, it can also be given without its keyword.

    Returns:
        The folder, which holds manuscript.docx and its parts.
    """
    from szdl.reporting.manuscript.writing import write_manuscript

    if output is None and len(runs) > 1 and isinstance(last := runs[-1], str | PathLike):
        runs, output = runs[:-1], last
    if output is None:
        raise SzdlError('szdl.manuscript needs a folder to write to, such as output="paper".')
    with preserve_process_state():
        return write_manuscript(open_all(runs), output)


def open_all(arguments: Iterable[Any]) -> list[Run]:
    """Open runs that are given as objects or folders, one by one or in lists."""
    runs = []
    for argument in arguments:
        if isinstance(argument, Iterable) and not isinstance(argument, str | bytes):
            runs += open_all(argument)
        else:
            runs.append(argument if isinstance(argument, Run) else open_run(argument))
    return runs
