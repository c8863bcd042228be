"""Each format gives the signal that was written, and each file is taken for what it is."""

import datetime
import itertools
import subprocess
import sys
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
import scipy.io

from szdl.data.readers import discover, list_recording_files, open_recording, read_recording
from szdl.data.readers.base import ReadOptions
from szdl.data.readers.channels import (
    find_common_channels,
    load_electrode_positions,
    select_scalp_channels,
    sort_front_to_back,
)
from szdl.data.readers.text import read_text
from szdl.errors import SzdlError
from tests import format_writers as write
from tests.writers import simulated, write_any, write_edf

SIGNAL = simulated().signal[:4]
NAMES = ["Fp1", "T3", "Cz", "O1"]
LABELS = write.cells(NAMES)
BIOSEMI = [f"{bank}{n}" for bank in "ABCD" for n in range(1, 33)]
EGI = [f"E{n}" for n in range(1, 129)]


def assert_is_the_signal(recording, atol=0.01):
    assert (recording.channels, recording.sfreq) == (NAMES, 128)
    np.testing.assert_allclose(recording.signal, SIGNAL, atol=atol)


def noise(channels, samples=256):
    return np.random.default_rng(0).normal(0, 20, (channels, samples))


def discover_here(**options):
    paths = [path for path in sorted(Path().rglob("*")) if not path.is_dir()]
    return discover(paths, ReadOptions(**options))


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("r.gdf", write.write_gdf),
        ("r.gdf", lambda *what: write.write_gdf(*what, unit="mV", per_microvolt=1e-3)),
        ("gdf.edf", write.write_gdf),
        ("r.cnt", write.write_neuroscan),
        ("r.cnt", lambda *what: write.write_neuroscan(*what, stated=False)),
        ("r.cnt", lambda *what: write.write_neuroscan(*what, kind="<i4", stated=False)),
        ("r.EEG", lambda path, signal, _: write.write_nihon_kohden(path, signal, [0, 12, 17, 8])),
        ("r.lay", write.write_persyst),
        ("r.data", write.write_nicolet),
        ("r.avr", write.write_besa),
        ("r.VHDR", write.write_brainvision),
        ("r.rec", write_edf),
        ("edf.bdf", write_edf),
        ("r.mat", write.write_eeglab),
        ("r.set", lambda *what: write.write_eeglab(*what, apart=True)),
    ],
)
def test_a_vendor_format_is_discovered_and_read(name, writer):
    path = writer(Path(name), SIGNAL, NAMES)
    assert_is_the_signal(read_recording(path), atol=0.06)
    found = discover_here()
    assert (found.recordings, found.unreadable, found.other) == ([path], {}, [])
    assert sorted(list_recording_files(path)) == sorted(Path().iterdir())


def test_egi_and_eximia_are_in_microvolts():
    signal = noise(60)
    np.testing.assert_allclose(
        read_recording(write.write_egi(Path("r.raw"), signal)).signal, signal, atol=1e-4
    )
    np.testing.assert_allclose(
        read_recording(write.write_eximia(Path("r.nxe"), signal)).signal, signal, atol=0.04
    )


def test_bci2000_gives_its_counts_and_says_that_they_have_no_unit():
    recording = read_recording(write.write_bci2000(Path("r.dat"), SIGNAL), options=ReadOptions(columns=NAMES))
    assert_is_the_signal(recording)
    assert recording.notes[0].code == "unit_assumed"
    assert "data.unit" in recording.notes[0]


def test_an_mff_folder_is_one_recording():
    mffpy = pytest.importorskip("mffpy")
    signal, samples = noise(33).astype(np.float32), mffpy.bin_writer.BinWriter(128)
    samples.add_block(signal)
    writer = mffpy.Writer("r.mff")
    writer.addxml("fileInfo", recordTime=datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(samples)
    writer.write()
    assert discover_here().recordings == [Path("r.mff")]
    np.testing.assert_allclose(read_recording("r.mff").signal, signal[:32], atol=1e-3)


def test_an_ant_file_is_distinguished_from_a_neuroscan_file():
    pytest.importorskip("antio")
    assert_is_the_signal(read_recording(write.write_ant(Path("r.cnt"), SIGNAL, NAMES)))


def test_a_curry_file_with_its_header():
    pytest.importorskip("curryreader")
    path = write.write_curry(Path("r.cdt"), SIGNAL, NAMES)
    assert_is_the_signal(read_recording(path))
    assert (discover_here().recordings, discover_here().companions) == ([path], [Path("r.cdt.dpa")])


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setattr("szdl.data.readers.base.find_spec", lambda _: None)
    Path("r.cnt").write_bytes(b"RIFF\0\0\0\0CNT ")
    with pytest.raises(SzdlError, match="pip install antio"):
        read_recording("r.cnt")


@pytest.mark.parametrize("kind", [edfio.Edf, edfio.Bdf])
def test_edf_is_decoded_to_the_last_bit_of_mne(kind):
    series, path = (edfio.EdfSignal, "r.edf") if kind is edfio.Edf else (edfio.BdfSignal, "r.bdf")
    rows = [SIGNAL[0], SIGNAL[1] + 900, SIGNAL[2], SIGNAL[3, ::2]]
    kind(
        [
            series(row.astype(float), len(row) / 8, label=name, physical_dimension="uV")
            for row, name in zip(rows, NAMES, strict=True)
        ]
    ).write(path)
    expected = mne.io.read_raw(path, preload=True, verbose="error").get_data() / 1e-6
    np.testing.assert_array_equal(read_recording(path).signal, expected.astype(np.float32))


@pytest.mark.slow
def test_an_edf_file_is_read_without_the_heavy_libraries():
    write_edf(Path("r.edf"), SIGNAL, NAMES)
    code = (
        "import sys; from szdl.data.readers import read_recording; read_recording('r.edf'); "
        "print({'mne', 'scipy', 'polars', 'torch', 'pooch', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_electrode_positions_equal_those_of_mne():
    with mne.use_log_level("error"):
        expected = mne.channels.make_standard_montage("standard_1005").get_positions()["ch_pos"]
    assert load_electrode_positions() == {name: tuple(place) for name, place in expected.items()}


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"v1p": SIGNAL.T}, {"rate": 128, "columns": NAMES}),
        ({"data": SIGNAL, "labels": LABELS, "srate": 128}, {}),
        (
            {
                "eeg": {
                    "x": SIGNAL.T / 1e3,
                    "clab": NAMES,
                    "Fs": 128,
                    "unit": "mV",
                    "events": np.ones((70, 2)),
                }
            },
            {},
        ),
        ({"data": SIGNAL, "ch_names": LABELS, "times": np.arange(1024) / 0.128}, {}),
        ({"x": SIGNAL, "hdr": {"label": LABELS, "samples": [256] * 4, "duration": 2, "records": 4}}, {}),
        ({"open": -SIGNAL, "closed": SIGNAL, "channels": LABELS, "fs": 128}, {"variable": "closed"}),
        ({**dict(zip(NAMES, SIGNAL, strict=True)), "fs": 128}, {}),
        ({"ft": {"trial": write.cells([SIGNAL]), "label": LABELS, "time": np.arange(1024) / 128}}, {}),
    ],
)
def test_matlab_files_as_labs_save_them(variables, options):
    scipy.io.savemat("r.mat", variables)
    assert_is_the_signal(read_recording("r.mat", options=ReadOptions(**options)))


@pytest.mark.parametrize(
    "variables",
    [
        {"data": SIGNAL, "labels": NAMES, "srate": 128},
        {"data": {"trial": [SIGNAL], "time": [np.arange(1024) / 128], "label": NAMES, "fsample": 128}},
        {"EEG": {"data": SIGNAL, "nbchan": 4, "pnts": 1024, "srate": 128, "chanlocs": {"labels": NAMES}}},
    ],
)
def test_matlab_files_of_version_7_3(variables):
    assert_is_the_signal(read_recording(write.write_mat73(Path("r.mat"), variables)))


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"open": SIGNAL, "closed": SIGNAL, "fs": 128}, {}, r"open, closed.*data\.variable"),
        ({"data": SIGNAL, "fs": 128}, {"variable": "eeg"}, r"called eeg \(it has data\)"),
        ({"data": SIGNAL, "fs": 128}, {"rate": 256}, r"128 Hz.*conflicts.*data\.rate=256"),
        ({"data": SIGNAL}, {}, r"data\.rate"),
        ({"data": SIGNAL, "labels": LABELS[:3], "fs": 128}, {}, "4 channels, but the file names 3"),
        ({"data": np.zeros((5, 4, 128)), "fs": 128}, {}, r"which axis.*data\.columns"),
    ],
)
def test_a_matlab_file_that_can_be_read_in_two_ways_is_refused(variables, options, message):
    scipy.io.savemat("r.mat", variables)
    with pytest.raises(SzdlError, match=message):
        read_recording("r.mat", options=ReadOptions(**options))


def table(head, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    Path("r.csv").write_text("\n".join([head, *rows]) + "\n")
    return Path("r.csv")


COUNT = np.arange(1024)
ONES = np.ones(1024, int)
STAMPS = [
    datetime.datetime(2020, 1, 1, 23, 59, 57) + datetime.timedelta(seconds=n / 128) for n in range(1024)
]


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("time,Fp1,T3,Cz,O1", [COUNT / 128, *SIGNAL]),
        ("t,Fp1,T3,Cz,O1", [(COUNT / 128).round(2), *SIGNAL]),
        ("Time (ms),Fp1 (mV),T3 (mV),Cz (mV),O1 [mV]", [(COUNT / 0.128).round(), *SIGNAL / 1e3]),
        ("timestamps,Fp1,T3,Cz,O1,Right AUX", [1.6e9 + COUNT // 12 * 12 / 128, *SIGNAL, ONES]),
        (
            "TimeStamp,Alpha_Fp1,RAW_Fp1,RAW_T3,RAW_Cz,RAW_O1",
            [[f"{t:%F %T.%f}"[:-3] for t in STAMPS], ONES, *SIGNAL],
        ),
        (
            "title:s, recorded:01.01.20, sampling:128, labels:COUNTER Fp1 T3 Cz O1 CQ_Fp1, units:emotiv",
            [COUNT % 129, *SIGNAL, ONES],
        ),
        (
            "title:s, headset type:EPOCX, sampling rate:eeg_128;mot_32\n"
            "Timestamp,EEG.Counter,EEG.Fp1,EEG.T3,EEG.Cz,EEG.O1,CQ.Fp1,POW.Fp1.Theta",
            [1.6e9 + COUNT / 128.03, COUNT % 128, *SIGNAL, ONES, ONES],
        ),
        ("Time:128Hz,Epoch,Fp1,T3,Cz,O1,Event Id", [COUNT / 128, COUNT // 32, *SIGNAL, [""] * 1024]),
        (
            "%OpenBCI Raw EXG Data\n%Number of channels = 4\n%Sample Rate = 128 Hz\nSample Index, "
            "EXG Channel 0, EXG Channel 1, EXG Channel 2, EXG Channel 3, Accel Channel 0, Other, Timestamp",
            [COUNT % 256, *SIGNAL, ONES, ONES, 1.6e12 + COUNT // 60 * 60 / 0.128],
        ),
        ("%OpenBCI Raw EEG Data\n%Sample Rate = 128.0 Hz", [COUNT % 201, *SIGNAL, ONES, ONES, ONES]),
        ("", [COUNT / 128, *SIGNAL]),
    ],
)
def test_tables_that_state_their_own_rate(head, columns):
    path = table(head, *columns)
    recording = read_recording(path, options=ReadOptions(columns=NAMES))
    assert_is_the_signal(recording)
    assert (len(recording.stretches), discover_here().recordings) == (1, [path])


def test_a_time_column_that_conflicts_with_the_rate_is_named():
    path = table("time,Fp1,T3,Cz,O1", COUNT / 128, *SIGNAL)
    with pytest.raises(SzdlError, match=r"128 Hz.*data\.rate=256.*data\.time_column=none"):
        read_recording(path, options=ReadOptions(rate=256))
    assert read_recording(path, options=ReadOptions(rate=256, time_column="none")).sfreq == 256
    assert read_recording(table("time,Fp1", COUNT, SIGNAL[0]), options=ReadOptions(rate=256)).sfreq == 256


def test_numbers_as_spreadsheets_write_them():
    options = ReadOptions(rate=128)
    recording = read_recording(
        table("Fp1;Cz", ["(1,5)", "2-", "\uff13"], [1, "4 x", 2], separator=";"), options=options
    )
    np.testing.assert_array_equal(recording.signal, [[-1.5, -2, 3], [1, np.nan, 2]])
    assert (recording.notes[0].code, recording.notes[0].columns) == ("non_numeric_samples", ("Cz",))
    assert "Cz ('4 x')" in recording.notes[0]
    grouped = [[f"{value:,.0f}" for value in series] for series in SIGNAL[:2] * 80]
    with pytest.raises(SzdlError, match="thousands or a fraction"):
        read_recording(table("Fp1;Cz", *grouped, separator=";"), options=options)


def test_muse_events_on_separate_rows_are_not_samples():
    path = table("TimeStamp,RAW_Fp1,RAW_T3,RAW_Cz,RAW_O1,Elements", STAMPS, *SIGNAL)
    lines = path.read_text().split("\n")
    path.write_text("\n".join([*lines[:257], f"{STAMPS[256]},,,,,/muse/elements/blink", *lines[257:]]))
    recording = read_recording(path)
    assert_is_the_signal(recording)
    assert [mark.onset for mark in recording.find_annotations(["blink"])] == [2]


def test_a_stray_byte_leaves_the_other_accents_alone():
    Path("r.txt").write_bytes("Müller, José, ".encode() + b"Ren\xe9")
    assert read_text(Path("r.txt")) == "Müller, José, René"


@pytest.mark.parametrize(
    ("separator", "point", "named"), [(",", ".", True), (" ", ",", False), (";", ",", True)]
)
def test_long_rows_are_channels(separator, point, named):
    signal = np.tile(SIGNAL, 3).round(3)  # A row must have more cells than a table can have columns.
    rows = [
        [name] * named + [f"{x:.3f}".replace(".", point) for x in row]
        for name, row in zip(NAMES, signal.tolist(), strict=True)
    ]
    Path("r.txt").write_text("# Sampling rate: 128 Hz\n" + "\n".join(map(separator.join, rows)))
    recording = read_recording("r.txt", NAMES)
    np.testing.assert_allclose(recording.signal, signal, atol=1e-4)
    assert (recording.sfreq, discover_here().recordings) == (128, [Path("r.txt")])


def test_half_a_last_row_is_left_out_and_named():
    path = table("time,Fp1,T3,Cz,O1", COUNT / 128, *SIGNAL)
    path.write_text(path.read_text() + "8.0,1.5,2")
    recording = read_recording(path)
    assert_is_the_signal(recording)
    assert recording.notes[0].code == "last_line_ignored"


@pytest.mark.parametrize(("name", "point"), [("{}.txt", "."), ("s01_{}.csv", ","), ("{}-A1.dat", ".")])
def test_a_folder_with_a_file_for_each_channel(name, point):
    Path("s01").mkdir()
    for label, series in zip(NAMES, SIGNAL, strict=True):
        Path("s01", name.format(label)).write_text("\n".join(f"{x:.3f}".replace(".", point) for x in series))
    assert discover_here().recordings == [Path("s01")]
    assert_is_the_signal(read_recording("s01", NAMES, ReadOptions(rate=128)))
    Path("s01", name.format("Cz")).write_text("1\n2\n")
    with pytest.raises(SzdlError, match=r"different lengths.*Cz"):
        read_recording("s01", NAMES, ReadOptions(rate=128))


def test_subjects_named_like_electrodes_are_not_channels():
    for name in ("C1", "C2", "C3"):
        np.savetxt(f"{name}.txt", SIGNAL[0])
    assert len(discover_here().recordings) == 3


def test_discovery_separates_recordings_from_other_files():
    write_edf(Path("s01.edf"), SIGNAL, NAMES)
    write_edf(Path("s01.edf.bak"), SIGNAL, NAMES)
    np.savetxt("bare.csv", SIGNAL.T, delimiter=",")
    scipy.io.savemat("scores.mat", {"scores": [1, 2, 3]})
    Path("log.csv").write_text("onset,duration,value\n" + "1,0,11\n" * 200)
    Path("notes.txt").write_text("Subject 1 slept.\n" * 200)
    for name in ("s02.xdf", "s03.fdt", "s04.eeg", "s05.pkl"):
        Path(name).write_bytes(b"\1" * 300)
    Path("s06.edf").symlink_to("nowhere")
    found = discover_here()
    assert [path.name for path in found.recordings] == ["s01.edf", "s06.edf"]
    assert sorted(path.name for path in found.other) == ["log.csv", "notes.txt", "scores.mat"]
    assert len(found.unreadable) == 6
    assert "data.rate" in found.unreadable[Path("bare.csv")]
    assert Path("bare.csv") in discover_here(rate=128).recordings
    with pytest.raises(SzdlError, match="datalad get"):
        read_recording("s06.edf")


@pytest.mark.parametrize(
    ("suffix", "data", "writer"),
    [
        (".vhdr", ".eeg", write.write_brainvision),
        (".set", ".fdt", lambda *what: write.write_eeglab(*what, apart=True)),
    ],
)
def test_renamed_sets_keep_their_own_signals(suffix, data, writer):
    Path("old").mkdir()
    writer(Path("old/a" + suffix), SIGNAL, NAMES)
    writer(Path("old/b" + suffix), -SIGNAL, NAMES)
    for path in list(Path("old").iterdir()):
        path.rename({"a": "b", "b": "a"}[path.stem] + path.suffix)
    recording = read_recording("b" + suffix)
    assert_is_the_signal(recording)
    assert recording.notes[0].code == "data_file_renamed"
    assert {path.stem for path in list_recording_files(Path("b" + suffix))} == {"b"}
    Path("b" + data).unlink()
    with pytest.raises(SzdlError, match=f"points at a{data}, which belongs to a{suffix}"):
        read_recording("b" + suffix)


def test_a_fif_file_in_parts_is_one_recording():
    raw = mne.io.RawArray(noise(4, 100_000) * 1e-6, mne.create_info(NAMES, 128, "eeg"), verbose="error")
    raw.save("r_raw.fif", split_size="2MB", verbose="error")
    assert (discover_here().recordings, discover_here().companions) == (
        [Path("r_raw.fif")],
        [Path("r_raw-1.fif")],
    )
    assert read_recording("r_raw.fif").signal.shape == (4, 100_000)


@pytest.mark.parametrize(
    ("labels", "names", "reference"),
    [
        (["F3-TP9", "F4-TP10", "C3-TP9", "C4-TP10"], ["F3", "F4", "C3", "C4"], "ears"),
        (["F3A2", "F4A1", "C3M2", "C4M1"], ["F3", "F4", "C3", "C4"], "ears"),
        (["EEG FP1-LE", "EEG FPz-LE", "EEG T3-LE", "EKG"], ["Fp1", "Fpz", "T3"], "linked ears"),
        (["F3-AVG", "F4-Av", "C3-AR", "A1-AVG"], ["F3", "F4", "C3"], "average"),
        (["F3-A1A2", "F4-A1+A2", "F3_CQ", "Status"], ["F3", "F4"], "linked ears"),
        (["F3-Cz", "F4-Cz", "C3-Cz", "C4-Cz"], ["F3", "F4", "C3", "C4"], "Cz"),
        (["Fp1[1]", "Fp2[2]", "Ch21", "Ch22"], ["Fp1", "Fp2"], None),
    ],
)
def test_labels_give_the_electrode_and_its_reference(labels, names, reference):
    recording = read_recording(write_edf(Path("r.edf"), SIGNAL, labels))
    assert (recording.channels, {channel.reference for channel in recording.details}) == (names, {reference})
    assert len(recording.history.unused) == 4 - len(names)


@pytest.mark.parametrize(("net", "top"), [(BIOSEMI, "A1"), ([*EGI, "Cz"], "Cz"), ([*EGI, "E129"], "E129")])
def test_a_net_is_read_whole_with_its_positions(net, top):
    recording = read_recording(write_edf(Path("r.edf"), noise(len(net) + 2), [*net, "EXG1", "Status"]))
    assert recording.channels == sort_front_to_back(recording.channels) == net
    x, _, z = recording.details[net.index(top)].position
    assert abs(x) < 1e-3
    assert z > 0.95 * max(channel.position[2] for channel in recording.details)


def test_spare_inputs_do_not_make_a_net():
    assert select_scalp_channels("r", [*NAMES, *(f"Ch{n}" for n in range(20, 50))]) == NAMES
    assert len(select_scalp_channels("r", [*NAMES, *(f"E{n}" for n in range(1, 60))])) == 63


def test_c3_of_a_biosemi_net_is_not_the_10_20_electrode():
    path = write_edf(Path("r.edf"), noise(128), BIOSEMI)
    with pytest.raises(SzdlError, match="C3, C4 are not the 10-20 electrodes"):
        read_recording(path, ["C3", "C4"])
    assert read_recording(path, ["A1", "C3"]).channels == ["A1", "C3"]
    assert find_common_channels([BIOSEMI, ["C3", "C4", "Cz"]]) == []


def test_a_fif_file_states_kinds_and_bad_channels():
    info = mne.create_info(NAMES, 128, ["eog", "eeg", "eeg", "eeg"])
    info["bads"] = ["Cz"]
    mne.io.RawArray(SIGNAL * 1e-6, info, verbose="error").save("r.fif", verbose="error")
    recording = read_recording("r.fif")
    assert [(channel.name, bool(channel.bad)) for channel in recording.details] == [
        ("T3", False),
        ("Cz", True),
        ("O1", False),
    ]
    assert [(channel.name, channel.kind) for channel in recording.history.unused] == [("Fp1", "eog")]


def test_the_history_of_an_edf_file():
    history = read_recording(write.write_paused_edf(Path("r.edf"), SIGNAL, NAMES, range(8))).history
    assert (history.format, history.device, history.started) == ("EDF", "Amp 7", "2020-01-01T10:00:00")
    assert (history.sfreq, history.highpass, history.lowpass, history.notch) == (128, 0.5, 70, 50)


def channels_tsv(path, *rows):
    Path(path).write_text("\n".join(["name\ttype\tunits\tstatus", *(row.replace(" ", "\t") for row in rows)]))


@pytest.mark.parametrize("suffix", [".edf", ".vhdr", ".set", ".csv", ".npy"])
def test_sidecars_name_the_channels_that_a_file_numbers(suffix):
    path = write_any(Path("r_eeg" + suffix), SIGNAL, ["Ch1", "Ch2", "Ch3", "Ch4"])
    channels_tsv("r_channels.tsv", *(f"{name} EEG microV good" for name in NAMES))
    Path("r_eeg.json").write_text('{"SamplingFrequency": 128, "EEGReference": "Linked Ears"}')
    recording = read_recording(path)
    assert_is_the_signal(recording)
    assert recording.details[0].reference == "linked ears"


def test_channels_tsv_is_matched_by_name():
    path = write_edf(Path("r.edf"), SIGNAL / 1e3, [f"EEG {name}-REF" for name in NAMES], unit="")
    channels_tsv("r_channels.tsv", "O1 EEG mV bad", "Cz EEG mV good", "T7 EEG mV n/a", "Fp1 VEOG mV good")
    recording = read_recording(path)
    assert [(channel.name, channel.bad) for channel in recording.details] == [
        ("T3", None),
        ("Cz", None),
        ("O1", "channels.tsv"),
    ]
    np.testing.assert_allclose(recording.signal, SIGNAL[1:], atol=0.01)


def test_sidecars_are_inherited(monkeypatch):
    path = write_edf(Path("sub-1/ses-a/eeg/sub-1_ses-a_task-rest_run-1_eeg.edf"), SIGNAL, NAMES)
    Path("task-rest_eeg.json").write_text('{"EEGReference": "FCz", "PowerLineFrequency": 50}')
    Path("sub-1/sub-1_task-rest_eeg.json").write_text('{"PowerLineFrequency": 60}')
    Path("task-other_events.tsv").write_text("onset\tvalue\n1\t5\n")
    channels_tsv("task-rest_channels.tsv", "Fp1 EEG uV bad")
    channels_tsv("sub-1/ses-a/eeg/sub-1_ses-a_channels.tsv", "Cz EEG uV bad")
    assert len(list_recording_files(path)) == 4
    monkeypatch.chdir(path.parent)
    recording = read_recording(path.name)
    assert [channel.name for channel in recording.details if channel.bad] == ["Cz"]
    assert (recording.details[0].reference, recording.history.line_frequency, recording.events) == (
        "FCz",
        60,
        [],
    )


def test_too_many_channels_are_refused_on_opening():
    np.save("r.npy", np.zeros((1025, 1026), np.int8))
    with pytest.raises(SzdlError, match="the limits are 1024 channels"):
        open_recording(Path("r.npy"), ReadOptions(rate=128))


# Only the first 100 lines decide the layout, so the first marker is put before, within and after them.
MARKER_CASES = itertools.product([0, 13, 50, 300, 1022], [(True, ["0"]), (True, []), (False, ["0"])])


@pytest.mark.parametrize(
    ("delimiter", "first", "header", "others"),
    [(delimiter, first, *style) for delimiter, (first, style) in zip(itertools.cycle(",;\t "), MARKER_CASES)],
)
def test_markers_appended_to_rows_become_events(delimiter, first, header, others):
    first += not header
    rows = [
        [n / 128, *row, *([] if n < first else ["7"] if n == first else others)]
        for n, row in enumerate(SIGNAL.T)
    ]
    lines = [delimiter.join(map(str, row)) for row in [["timestamps", *NAMES]] * header + rows]
    Path("r.csv").write_text("\n".join(lines))
    assert discover_here().recordings == [Path("r.csv")]
    recording = read_recording("r.csv", options=ReadOptions(columns=None if header else NAMES))
    assert_is_the_signal(recording)
    assert recording.events == [(first / 128, "7")]


def test_a_row_that_a_stray_delimiter_has_shifted_is_refused():
    path = table("time,Fp1,T3,Cz,O1", COUNT / 128, *SIGNAL)
    path.write_text(path.read_text() + "8.0,1,234.5,2.5,3.5,4.5\n8.01,1.5,2.5,3.5,4.5\n")
    with pytest.raises(SzdlError, match=r"different lengths.*8\.0,1,234"):
        read_recording(path)


@pytest.mark.parametrize("spelling", ["({})", "{}-"])
def test_negative_numbers_as_accountants_write_them_open_and_end_a_table(spelling):
    negative = ",".join([spelling.format(38)] * 2)
    Path("r.csv").write_text("\n".join(["Fp1,Cz", negative, *["1,2", "3,4"] * 60, negative]))
    assert discover_here(rate=128).recordings == [Path("r.csv")]
    signal = read_recording("r.csv", options=ReadOptions(rate=128)).signal
    assert signal[0].tolist() == [-38, *[1, 3] * 60, -38]
