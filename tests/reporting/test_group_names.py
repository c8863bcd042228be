import re

import polars as pl
import pytest
from matplotlib.text import Text

from szdl.data.labels.groups import Groups
from szdl.reporting import figures
from tests.writers import write_cohort

PREDICTIONS = pl.DataFrame({"subject": ["a", "b"], "label": [0, 1], "probability": [0.2, 0.7]})


def test_figures_use_the_studys_group_names():
    groups = Groups("норма", "_ADHD", "ADHD")
    drawn = [
        figures.plot_subject_probabilities.__wrapped__(PREDICTIONS, groups),
        figures.plot_confusion_matrix.__wrapped__({"tn": 1, "fp": 0, "fn": 0, "tp": 1}, 1, groups),
    ]
    for figure in drawn:
        texts = {text.get_text() for text in figure.findobj(Text)}
        assert {"норма", "ADHD"} <= texts
        assert "schizo" not in " ".join(texts).lower()


def test_any_name_can_be_drawn():
    assert figures.plot_subject_probabilities(
        PREDICTIONS, Groups("对照组", r"$\oops^$", r"$\oops^$")
    ).startswith("data:image/png")
    # No font has a glyph for a code point that Unicode has not assigned.
    assert figures.format_group_names(Groups("\u0378", "x" * 50 + " two")) == [
        "Controls",
        "x" * 13 + "…xx two",
    ]


@pytest.mark.slow
def test_a_study_of_adhd_never_mentions_schizophrenia(tmp_path, szdl, without_figures):
    write_cohort(tmp_path / "lab", [f"{['Control', 'ADHD'][n % 2]}/s{n}.edf" for n in range(4)])
    szdl("train data=folder data.root=lab model=tangent_logreg classifier=logistic cv.folds=2 output_dir=run")
    page = re.sub(r"base64,[\w+/=]+", "", (tmp_path / "run/report.html").read_text("utf-8"))
    assert "<td>ADHD</td>" in page
    assert "schizo" not in page.lower()
