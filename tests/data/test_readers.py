import pickle
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
import scipy.io

from szdl.data.preprocessing.quality import add_quality_notices, check_channels
from szdl.data.readers import open_recording, read_recording
from szdl.data.readers.base import ReadOptions, require_within_limits
from szdl.data.readers.channels import standardize_labels
from szdl.errors import SzdlError
from tests.writers import simulated, write_any, write_edf

SIGNAL = simulated().signal[:4]
NAMES = ["Fp1", "T3", "Cz", "O1"]


def patched(path, offset, text):
    content = bytearray(path.read_bytes())
    content[offset : offset + len(text)] = text.encode()
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("name", ["r.edf", "r.bdf", "r.vhdr", "r.set", "r.fif", "r.csv", "r.npy"])
def test_every_format_gives_microvolts_in_the_order_asked_for(tmp_path, name):
    path = write_any(tmp_path / name, SIGNAL, NAMES)
    recording = read_recording(path, ["O1", "t7", "FP1"], ReadOptions(rate=128, columns=NAMES))
    assert recording.sfreq == 128
    np.testing.assert_allclose(recording.signal, SIGNAL[[3, 1, 0]], atol=0.01)


CSV_TEXTS = [
    "Fp1,Cz\n1.5,-2\n3,4\n5,6\n",
    "\ufeffExport\r\n\r\ntime; Fp1 ;CZ;\r\n0;1,5;-2;\r\n;;;\r\n0,1;3;4;\r\n0,2;5;6;\r\n",
    ",Fp1,Cz\n0,1.5,-2\n1,3,4\n2,5,6",
    'Fp1,Cz\n"1,5",-2\n3,4\n5,6\n',
    "Fp1\t1.5\t3\t5\nCz\t-2\t4\t6\n",
    "Fp1  Cz\n 1.5 -2\n 3    4\n 5    6\n",
    "1.5,-2\n3,4\n5,6\n",
    "# By NumPy\n# Cz,Fp1\n-2,1.5\n4,3\n6,5\n",
    "Cz,Fp1\nuV,uV\n-2,1.5\n4,3\n6,5\n",
]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [*((text, "utf-8") for text in CSV_TEXTS), *((text, "utf-16") for text in CSV_TEXTS[:2])],
)
def test_csv_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "r.csv").write_bytes(text.encode(encoding))
    assert read_recording("r.csv", ["Fp1", "Cz"], ReadOptions(rate=100)).signal.tolist() == [
        [1.5, 3, 5],
        [-2, 4, 6],
    ]


def test_grouped_thousands_are_read_and_a_spreadsheets_error_drops_no_sample():
    Path("r.csv").write_text('Fp1,Cz\n"1,200.5","1.200,5"\n#DIV/0!,"1 200,5"\n3,4\n')
    signal = read_recording("r.csv", options=ReadOptions(rate=100)).signal
    np.testing.assert_array_equal(signal, [[1200.5, np.nan, 3], [1200.5, 1200.5, 4]])


def test_an_array_needs_a_rate(tmp_path):
    with pytest.raises(SzdlError, match=r"data\.rate"):
        read_recording(write_any(tmp_path / "r.npy", SIGNAL, NAMES))


def test_a_blank_unit_is_not_taken_for_volts(tmp_path):
    recording = read_recording(write_edf(tmp_path / "r.edf", SIGNAL, NAMES, unit=""))
    np.testing.assert_allclose(recording.signal, SIGNAL, atol=0.01)
    assert recording.notes[0].code == "unit_assumed"
    assert "data.unit" in recording.notes[0]


def test_an_implausible_amplitude_is_reported_with_the_setting_that_fixes_it(tmp_path):
    path = write_edf(tmp_path / "r.edf", SIGNAL, NAMES, unit="V")
    assert "data.unit=uV" in add_quality_notices(read_recording(path), unit_stated=False).notes[-1]
    np.testing.assert_allclose(read_recording(path, options=ReadOptions(unit="uV")).signal, SIGNAL, atol=0.01)


@pytest.mark.parametrize(("unit", "size"), [("mV", 1e3), ("microV", 1), ("UV", 1), ("nV", 1e-3)])
def test_units_however_spelled(tmp_path, unit, size):
    np.testing.assert_allclose(
        read_recording(write_edf(tmp_path / "r.edf", SIGNAL / size, NAMES, unit=unit)).signal,
        SIGNAL,
        atol=0.01,
    )


def test_brainvision_with_microv(tmp_path):
    path = write_any(tmp_path / "r.vhdr", SIGNAL, NAMES)
    path.write_text(path.read_text().replace("µV", "microV"))
    np.testing.assert_allclose(read_recording(path).signal, SIGNAL, atol=0.01)


@pytest.mark.parametrize(
    "form", ["EEG {}-CPz", "{}-le", "EEG {}-Ref", "{}[1]", "{}..", " {}-A1", "EEG_{}", "{}:M2"]
)
def test_vendor_names_are_normalised(form):
    assert standardize_labels([form.format(name) for name in ("FP1", "t3", "cz")] + ["ECG"]) == [
        "Fp1",
        "T3",
        "Cz",
        None,
    ]


@pytest.mark.parametrize("channels", [None, ["Fp1"]])
def test_a_bipolar_montage_is_refused_by_name(tmp_path, channels):
    path = write_edf(tmp_path / "r.edf", SIGNAL, ["Fp1-F7", "F7-T3", "Fp1-F3", "F3-C3"])
    with pytest.raises(SzdlError, match=r"bipolar montage \(Fp1-F7"):
        read_recording(path, channels)


@pytest.mark.parametrize(
    ("labels", "needed"), [(["T3", "T7", "Cz", "O1"], "T7"), (["F3", "F3", "Cz", "O1"], "F3")]
)
def test_colliding_labels_matter_only_if_needed(tmp_path, labels, needed):
    path = write_edf(tmp_path / "r.edf", SIGNAL, labels)
    np.testing.assert_allclose(read_recording(path, ["O1", "Cz"]).signal, SIGNAL[[3, 2]], atol=0.01)
    with pytest.raises(SzdlError, match=f"more than one channel for {needed}"):
        read_recording(path, [needed])


def test_a_fast_auxiliary_channel_changes_nothing(tmp_path):
    heart = edfio.EdfSignal(np.sin(np.arange(8 * 1024)), 1024, label="ECG")
    recording = read_recording(write_edf(tmp_path / "r.edf", SIGNAL, NAMES, extra=[heart]))
    assert recording.sfreq == 128
    np.testing.assert_allclose(recording.signal, SIGNAL, atol=0.01)


def test_annotations_that_are_not_utf8(tmp_path):
    path = write_edf(tmp_path / "r.edf", SIGNAL, NAMES, annotations=[(1, "fermX"), (2, "öffnen")])
    path.write_bytes(path.read_bytes().replace(b"fermX", b"ferm\xe9"))
    assert read_recording(path).events == [(1, "fermé"), (2, "öffnen")]


def test_a_record_count_of_minus_one(tmp_path):
    recording = read_recording(patched(write_edf(tmp_path / "r.edf", SIGNAL, NAMES), 236, "-1      "))
    np.testing.assert_allclose(recording.signal, SIGNAL, atol=0.01)
    assert recording.notes[0].code == "length_mismatch"
    assert "8 complete records" in recording.notes[0]


def test_a_file_cut_short_gives_its_whole_records_and_the_loss(tmp_path):
    path = write_edf(tmp_path / "r.edf", SIGNAL, NAMES)
    path.write_bytes(path.read_bytes()[:-1500])
    recording = read_recording(path)
    np.testing.assert_allclose(recording.signal, SIGNAL[:, : 6 * 128], atol=0.01)
    assert (recording.notes[0].code, recording.notes[0].severity) == ("file_truncated", "warning")
    assert "2 s are lost" in recording.notes[0]


def test_headers_that_claim_too_much_are_refused_on_opening(tmp_path):
    vhdr = write_any(tmp_path / "r.vhdr", SIGNAL, NAMES)
    vhdr.write_text(vhdr.read_text().replace("NumberOfChannels=4", "NumberOfChannels=4000000000"))
    with (tmp_path / "r.npy").open("wb") as handle:
        np.lib.format.write_array_header_1_0(
            handle, {"descr": "<f4", "fortran_order": False, "shape": (64, 10**11)}
        )
    scipy.io.savemat(
        tmp_path / "r.set", {"nbchan": 1e9, "pnts": 100, "srate": 100, "data": "r.fdt"}, appendmat=False
    )
    long = patched(write_edf(tmp_path / "long.edf", SIGNAL, NAMES), 236, "99999999")
    wide = patched(write_edf(tmp_path / "wide.edf", SIGNAL, NAMES), 252, "9999")
    for path in [vhdr, tmp_path / "r.npy", tmp_path / "r.set", long, wide]:
        with pytest.raises(SzdlError, match="the limits are"):
            open_recording(path, ReadOptions(rate=128))
    require_within_limits(long, 64, 24 * 3600 * 2048, 2048)


@pytest.mark.parametrize(
    "name", ["r.edf", "r.bdf", "r.vhdr", "r.set", "r.fif", "r.csv", "r.npy", "r.eea", "r.doc"]
)
@pytest.mark.parametrize("content", [b"", bytes(range(256)) * 9])
def test_a_damaged_file_gets_one_line_with_its_name(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(SzdlError, match=rf"\A{name}[^\n]*\Z"):
        read_recording(name, options=ReadOptions(rate=128))


def test_flat_clipped_and_broken_channels_are_flagged():
    recording = simulated()
    assert not check_channels(recording)
    recording.signal[0], recording.signal[2, 5] = 1, np.nan
    recording.signal[1] = recording.signal[1].clip(-15, 15)
    notices = check_channels(recording)
    assert [notice.code for notice in notices] == ["non_finite_channels", "flat_channels", "clipped_channels"]
    for notice, channels in zip(notices, [" in F4.", ": F3 (100% of the time).", ": Fz."], strict=True):
        assert notice.endswith(channels)


@pytest.mark.parametrize(
    ("name", "label"), [("clinical-19ch.edf", "EEG T3"), ("biosemi-64ch.bdf", "T7"), ("test.vhdr", "FP1")]
)
def test_vendor_files_give_mnes_values(real_data, name, label):
    expected = mne.io.read_raw(real_data / "vendor" / name, verbose="error").get_data([label]) * 1e6
    recording = read_recording(real_data / "vendor" / name, ["Fp1" if label == "FP1" else "T3"])
    np.testing.assert_allclose(recording.signal, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("EEG F3-Ref,POL Fz,POL Cz,POL T1,POL E,POL X1,POL DC01,POL $A1,POL A2", "F3 Fz Cz"),
        ("EEG F3-Ref,EEG O1-Ref,XLT Cz-Ref,XLT EKG", "F3 O1 Cz"),
        ("amp_eeg1_Fp1,amp_eeg1_C3,amp_eeg1_O2", "Fp1 C3 O2"),
        ("Ch1: Fp1,Ch2: C3,3-O2,Unipolar/Pz", "Fp1 C3 O2 Pz"),
        ("F3,Cz,O1,POL Cz,CQ_F4,Alpha_P3,EMG C4,REF FCz,GND AFz,mean_P4,std_P4", "F3 Cz O1"),
        ("F3-Cz,C3-Cz,O1-Cz,Nose-Cz,X1-Pz,E1-M2,LOC-Fpz", "F3 C3 O1"),
        ("age,PANSS_P1,PANSS_P2,score_T3", ""),
    ],
)
def test_vendor_prefixes_are_removed_without_inventing_electrodes(labels, expected):
    assert [name for name in standardize_labels(labels.split(",")) if name] == expected.split()


def test_a_prefixed_label_keeps_its_reference_and_its_kind():
    labels = ["POL Fz-A1", "POL Cz-A1", "POL A2"]
    recording = read_recording(write_edf(Path("r.edf"), simulated().signal[:3], labels), ["Cz", "A2"])
    assert [(one.kind, one.reference) for one in recording.details] == [("eeg", "A1"), ("ear", None)]


def test_an_error_with_advice_survives_the_way_back_from_a_worker():
    with pytest.raises(SzdlError, match=r"no channel Oz.*data\.channels") as caught:
        read_recording(write_edf(Path("r.edf"), SIGNAL, NAMES), ["Oz"])
    restored = pickle.loads(pickle.dumps(caught.value))
    assert (str(restored), restored.python_message) == (str(caught.value), caught.value.python_message)
