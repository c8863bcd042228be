import datetime
from pathlib import Path

import mne
import numpy as np
import pytest

from tests.data.test_likeness import visits
from tests.writers import simulated, write_any, write_cohort, write_edf


def test_a_cohort_and_all_that_is_wrong_with_it(szdl):
    write_cohort(Path("lab"), ["hc/a.edf", "sz/b.edf"])
    copy, odd = simulated(0), simulated(5)
    write_any(Path("lab/sz/c.vhdr"), copy.signal, [f"EEG {name.upper()}-LE" for name in copy.channels])
    write_edf(Path("lab/sz/volts.edf"), simulated(3).signal, copy.channels, unit="V")
    odd.signal[0], odd.signal[1], odd.signal[2, 9] = 0, odd.signal[1].clip(-15, 15), np.nan
    write_any(Path("lab/hc/odd.fif"), odd.signal, odd.channels)
    text = szdl("inspect lab").out
    for words in [
        "5 subjects (2 controls, 3 patients)",
        "128 Hz",
        "8 s",
        "EEG FZ-LE -> Fz",
        "flat: F3",
        "clipped: Fz",
    ]:
        assert words in text
    for words in [
        "NaN or infinite values in F4",
        "volts.edf: The amplitude",
        "hc/a.edf and sz/c.vhdr are duplicates",
    ]:
        assert words in text
    Path("lab/hc/broken.edf").write_text("no")
    assert "broken.edf has no valid EDF header" in szdl("inspect lab", fails=True).out


def test_every_file_channel_and_second_is_accounted_for_in_the_studys_words(szdl):
    write_cohort(Path("lab"), ["Control/a.edf", "ADHD/b.edf"])
    own = simulated(2, seconds=12)
    raw = mne.io.RawArray(own.signal * 1e-6, mne.create_info(own.channels, 128, "eeg"), verbose="error")
    raw.info["bads"] = ["C3"]
    raw.set_annotations(mne.Annotations([5], [2], ["BAD_cough"])).save("lab/ADHD/c_raw.fif", verbose="error")
    Path("lab/consent.pdf").write_text("%PDF")
    text = szdl("inspect lab").out
    for words in [
        "1 Control, 2 ADHD",
        "consent.pdf",
        "2 s marked bad",
        "3 s too short",
        "Channels interpolated",
    ]:
        assert words in text
    assert "schizophrenia" not in text.lower()


@pytest.mark.slow
def test_two_visits_under_other_names_are_shown(szdl):
    cohort = visits([*range(9), 0])
    for n, signal in enumerate(cohort.signals.reshape(10, 5, 8, -1)):
        write_edf(Path(f"lab/{['hc', 'sz'][n % 3 > 0]}/p{n}.edf"), np.hstack(signal), simulated().channels)
    assert "may be the same person: p0 and p9." in " ".join(szdl("inspect lab").text.split())


@pytest.mark.slow
def test_multiclass_and_regression_studies(szdl):
    write_cohort(Path("lab"), [f"s{n}.edf" for n in range(6)])
    Path("lab/labels.csv").write_text(
        "\n".join(["id,group,dose", *(f"s{n},{'CAF'[n % 3]},{n}" for n in range(6))])
    )
    text = szdl("inspect lab --groups C A F").out
    assert all(words in text for words in ["6 subjects (2 C, 2 A, 2 F)", "F against the rest", "dose (6)"])
    text = szdl("inspect lab --target dose").out
    assert all(words in text for words in ["6 subjects in 6 recordings", "Search:"])


def test_a_clone_without_its_content_is_told_in_two_lines(szdl):
    for number in range(30):
        link = Path(f"clone/{['hc', 'sz'][number % 2]}/s{number}.edf")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(f"../.git/annex/objects/{number}")
    text = szdl("inspect clone", fails=True).text
    assert "datalad get" in text
    assert len(text.splitlines()) <= 2
    write_cohort(Path("clone"), ["hc/a.edf", "sz/b.edf"])
    assert szdl("inspect clone", fails=True).text.count("datalad get") == 1


@pytest.mark.slow
def test_every_vendor_file_is_read(szdl, real_data):
    expected = {
        "clinical-19ch.edf": "EEG Fp1 -> Fp1",
        "biosemi-64ch.bdf": "2048 Hz",
        "duplicate-labels.edf": "Hz",
        "test.vhdr": "FP1 -> Fp1",
    }
    for name, words in expected.items():
        assert words in szdl(f"inspect {real_data}/vendor/{name}").out
    assert all(name in szdl(f"inspect {real_data}/vendor").out for name in expected)


@pytest.mark.parametrize(
    ("date", "words"),
    [
        (None, "date withheld"),
        (datetime.date(1985, 1, 2), "dated 1985"),
        (datetime.date(2021, 1, 1), "dated 2021"),
    ],
)
def test_an_anonymised_date_is_not_given_as_the_recordings(szdl, date, words):
    own = simulated(0)
    write_edf(Path("r.edf"), own.signal, own.channels, date=date)
    text = szdl("inspect r.edf").out
    assert words in text
    assert ("dated" in text) == bool(date)
