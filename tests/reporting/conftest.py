import pytest


@pytest.fixture(autouse=True)
def rendered_figures(faster_jobs, monkeypatch):
    """These tests rasterise their figures, which the other tests skip."""
    monkeypatch.setattr("szdl.reporting.figures.render_png", faster_jobs)


@pytest.fixture
def without_reports(monkeypatch):
    """Writing a report takes longer than training these small runs."""
    monkeypatch.setattr("szdl.reporting.report.write_report", lambda run: None)


@pytest.fixture
def without_figures(monkeypatch):
    """For tests of a report's text. Rendering the figures takes most of a report's time."""
    monkeypatch.setattr("szdl.reporting.figures.render_png", lambda figure: b"")
    monkeypatch.setattr("szdl.reporting.report.draw_cached", lambda *arguments: "")
