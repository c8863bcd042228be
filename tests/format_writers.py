"""Files of the makers' formats, written byte by byte from their specifications. Signals are in microvolts."""

import gzip
import struct

import h5py
import numpy as np
import scipy.io


def _fields(values, width):
    return b"".join(str(value).encode("latin-1").ljust(width) for value in values)


def write_paused_edf(path, signal, labels, times, annotations=(), sfreq=128, kind="D"):
    """Records of a second that begin at ``times``. ``annotations`` are (onset, duration, text)."""
    width, name = (3, "BDF") if path.suffix == ".bdf" else (2, "EDF")
    count = len(labels) + 1
    head = b"\xffBIOSEMI" if width == 3 else b"0       "
    head += _fields(["X X X X", "Startdate 01-JAN-2020 X X Amp_7"], 80)
    head += _fields(["01.01.20", "10.00.00", 256 * (count + 1)], 8) + _fields([f"{name}+{kind}"], 44)
    head += _fields([len(times), 1], 8) + _fields([count], 4)
    head += _fields([*labels, f"{name} Annotations"], 16) + _fields([""] * count, 80)
    for value in ("uV", -320, 320, -32000, 32000):
        head += _fields([value] * count, 8)
    head += _fields(["HP:0.5Hz LP:70Hz N:50Hz"] * count, 80)
    head += _fields([sfreq] * len(labels) + [120], 8) + _fields([""] * count, 32)
    digital = np.rint(signal * 100).astype("<i4")
    for record, time in enumerate(times):
        block = np.ascontiguousarray(digital[:, record * sfreq : (record + 1) * sfreq])
        lists = f"+{time}\x14\x14\0"
        for onset, duration, text in annotations if record == 0 else ():
            lists += f"+{onset}\x15{duration}\x14{text}\x14\0"
        head += block.view(np.uint8).reshape(-1, 4)[:, :width].tobytes() + lists.encode().ljust(
            120 * width, b"\0"
        )
    path.write_bytes(head)
    return path


def write_brainvision(path, signal, labels, markers=(), common="", reference=""):
    """``markers`` are lines such as ``Stimulus,S  1,129,1,0``."""
    channels = "".join(f"Ch{n + 1}={label},{reference},1,µV\n" for n, label in enumerate(labels))
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n{common}"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels={len(labels)}\nSamplingInterval=7812.5\n"
        f"[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n{channels}",
        "utf-8",
    )
    lines = ["New Segment,,1,1,0,20200101100000000000", *markers]
    path.with_suffix(".vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        + "".join(f"Mk{n + 1}={line}\n" for n, line in enumerate(lines))
    )
    signal.T.astype("<f4").tofile(path.with_suffix(".eeg"))
    return path


def write_eeglab(path, signal, labels, events=(), apart=False, **more):
    """``signal`` is (channel, time[, trial]), and ``events`` are (type, latency, duration)."""
    eeg = {"nbchan": len(labels), "pnts": signal.shape[1], "trials": (*signal.shape, 1)[2], "srate": 128.0}
    eeg["chanlocs"] = np.array([(label,) for label in labels], [("labels", object)])
    eeg["event"] = np.array(list(events), [(key, object) for key in ("type", "latency", "duration")])
    eeg["data"] = path.with_suffix(".fdt").name if apart else signal
    if apart:
        signal.astype("<f4").ravel("F").tofile(path.with_suffix(".fdt"))
    scipy.io.savemat(path, {"EEG": {**eeg, **more}}, appendmat=False)
    return path


def cells(items):
    """What savemat writes as a cell array."""
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def write_mat73(path, variables):
    """As MATLAB does: arrays transposed, text as 16-bit codes, lists as references, structs as groups."""

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for key, own in value.items():
                put(item, key, own)
        elif isinstance(value, list):
            store = file.require_group("#refs#")
            references = [[put(store, str(len(store)), own).ref] for own in value]
            item, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).astype(float).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as handle:
        handle.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def write_gdf(path, signal, labels, unit="uV", per_microvolt=1.0):
    count, records = len(labels), signal.shape[1] // 128
    head = _fields(["GDF 1.25"], 8) + _fields(["X X", "X"], 80) + b"2020010110000000"
    head += struct.pack("<q", 256 * (count + 1)) + bytes(44) + struct.pack("<qIII", records, 1, 1, count)
    head += _fields(labels, 16) + _fields([""] * count, 80) + _fields([unit] * count, 8)
    for value, kind in [
        (-320 * per_microvolt, "<f8"),
        (320 * per_microvolt, "<f8"),
        (-32000, "<i8"),
        (32000, "<i8"),
    ]:
        head += np.full(count, value, kind).tobytes()
    head += _fields([""] * count, 80) + np.repeat([128, 3], count).astype("<i4").tobytes() + bytes(32 * count)
    samples = np.rint(signal * 100).astype("<i2").reshape(count, records, 128).swapaxes(0, 1)
    path.write_bytes(head + samples.tobytes() + b"\1" + bytes(7))
    return path


def write_neuroscan(path, signal, labels, kind="<i2", stated=True):
    head = bytearray(b"Version 3.0".ljust(900 + 75 * len(labels), b"\0"))
    samples = np.rint(signal.T * 100).astype(kind).tobytes()
    struct.pack_into("<H", head, 370, len(labels))
    struct.pack_into("<H", head, 376, 128)
    struct.pack_into("<i", head, 864, signal.shape[1] if stated else 0)
    struct.pack_into("<i", head, 886, len(head) + len(samples))
    for n, label in enumerate(labels):
        struct.pack_into("<10s9xff", head, 900 + 75 * n, label.encode(), 10.0 + 7 * n, 20.0 + n * n)
        struct.pack_into("<f8xf", head, 900 + 75 * n + 59, 204.8, 0.01)
    path.write_bytes(head + samples + struct.pack("<Bii", 2, 0, 0))
    return path


def write_nihon_kohden(path, signal, codes):
    """``codes`` number the electrodes: 0 is Fp1, 12 T3, 17 Cz and 8 O1."""
    head = bytearray(0x1900 + 0x27 + 10 * len(codes))
    head[:16] = head[0x81:0x91] = b"EEG-1100C V01.00"
    head[0x17FE] = head[0x91] = head[0x400 + 17] = 1
    struct.pack_into("<I", head, 0x92, 0x400)
    struct.pack_into("<I", head, 0x400 + 18, 0x1900)
    struct.pack_into("<HI", head, 0x1900 + 0x1A, 128, signal.shape[1] * 10 // 128)
    head[0x1900 + 0x26] = len(codes)
    head[0x1900 + 0x27 :: 10] = bytes(codes)
    samples = np.vstack([np.rint(signal * 65536 / 6400) + 32768, np.zeros(signal.shape[1])])
    path.write_bytes(head + samples.T.astype("<u2").tobytes())
    return path


def write_persyst(path, signal, labels, more=""):
    channels = "".join(f"{label}-Ref={n + 1}\n" for n, label in enumerate(labels))
    path.write_text(
        f"[FileInfo]\nFile={path.stem}.dat\nFileType=Interleaved\nSamplingRate=128\nHeaderLength=0\n"
        f"Calibration=0.01\nWaveformCount={len(labels)}\nDataType=0\n[Patient]\nSex=m\nHand=r\n"
        f"BirthDate=01/01/90\nTestDate=01/01/2020\nTestTime=10:00:00\n[ChannelMap]\n{channels}{more}"
    )
    np.rint(signal.T * 100).astype("<i2").tofile(path.with_suffix(".dat"))
    return path


def write_nicolet(path, signal, labels):
    path.with_suffix(".head").write_text(
        f"start_ts=2020-01-01 10:00:00.000\nnum_samples={signal.shape[1]}\nsample_freq=128\n"
        f"conversion_factor=0.01\nnum_channels={len(labels)}\nelec_names=[{','.join(labels)}]\n"
    )
    np.rint(signal.T * 100).astype("<i2").tofile(path)
    return path


def write_egi(path, signal):
    head = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 10, 0, 0, 0, 128, len(signal), 1, 0, 0, signal.shape[1], 0)
    path.write_bytes(head + signal.T.astype(">f4").tobytes())
    return path


def write_eximia(path, signal):
    """Its 60 electrodes, after four other channels."""
    np.vstack([np.zeros((4, signal.shape[1])), np.rint(signal * 65535 / 5000)]).T.astype("<i2").tofile(path)
    return path


def write_ant(path, signal, labels):
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for label in labels:
        pyeep.add_channel(channels, label, "CPz", "uV")
    handle = pyeep.write_cnt(str(path), 128, channels, 0)
    pyeep.add_samples(handle, signal.T.ravel().tolist(), len(labels))
    pyeep.close(handle)
    return path


def write_curry(path, signal, labels):
    def listing(name, lines):
        return "\n".join([f"{name} START", f"{name} END", f"{name} START_LIST", *lines, f"{name} END_LIST\n"])

    path.with_suffix(".cdt.dpa").write_text(
        f"DATA_PARAMETERS START\nNumSamples = {signal.shape[1]}\nNumChannels = {len(labels)}\nNumTrials = 1\n"
        "SampleFreqHz = 128\nTriggerOffsetUsec = 0\nDataFormat = 6\nDataSampOrder = SAMP\n"
        "StartYear = 2020\nStartMonth = 1\nStartDay = 1\nStartHour = 10\nStartMin = 0\nStartSec = 0\n"
        "StartMillisec = 0\nDataByteOrder = INTEL\nAmplifierInfo =\n"
        "SampleTimeUsec = 7812.5\nDATA_PARAMETERS END\n"
        f"DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = {len(labels)}\nDEVICE_PARAMETERS END\n"
        + listing("LABELS", labels)
        + listing("SENSORS", [f"{10 * n}\t{n * n}\t80" for n in range(len(labels))])
    )
    signal.T.astype("<f4").tofile(path)
    return path


def write_besa(path, signal, labels):
    head = f"Npts= {signal.shape[1]} TSB= 0 DI= 7.8125 SB= 1 SC= 200 Nchan= {len(labels)}\n{' '.join(labels)}"
    np.savetxt(path, signal, "%.3f", header=head, comments="")
    return path


def xdf_stream(name, kind, rate, values, stamps, labels=(), unit="microvolts", offset=0.0):
    """``values`` are ``(time, channel)``, numbers or words. Its clock is ``offset`` behind the recorder's."""
    values = np.asarray(values)
    channels = "".join(f"<channel><label>{label}</label><unit>{unit}</unit></channel>" for label in labels)
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{values.shape[1]}</channel_count>"
        f"<nominal_srate>{rate}</nominal_srate><desc><channels>{channels}</channels></desc>"
        f"<channel_format>{'string' if values.dtype.kind == 'U' else 'float32'}</channel_format></info>"
    )

    def packed(row):
        if values.dtype.kind == "U":
            return b"".join(bytes([1, len(word)]) + word.encode() for word in row)
        return row.astype("<f4").tobytes()

    samples = [
        b"\x08" + struct.pack("<d", at - offset) + packed(row) for at, row in zip(stamps, values, strict=True)
    ]
    packets = [samples[first : first + 64] for first in range(0, len(samples), 64)]
    return [
        (2, header.encode()),
        *((3, bytes([1, len(packet)]) + b"".join(packet)) for packet in packets),
        (4, struct.pack("<dd", 0, offset)),
        (6, f"<info><sample_count>{len(samples)}</sample_count></info>".encode()),
    ]


def write_xdf(path, *streams):
    chunks = [struct.pack("<H", 1) + b"<info><version>1.0</version></info>"]
    chunks += [
        struct.pack("<HI", tag, n + 1) + body for n, stream in enumerate(streams) for tag, body in stream
    ]
    content = b"XDF:" + b"".join(b"\x04" + struct.pack("<I", len(chunk)) + chunk for chunk in chunks)
    path.write_bytes(content if path.suffix == ".xdf" else gzip.compress(content))
    return path


def write_bci2000(path, signal):
    head = (
        f"BCI2000V= 1.1 HeaderLen= 200 SourceCh= {len(signal)} StatevectorLen= 0 DataFormat= float32\n"
        "[ Parameter Definition ]\nSource int SamplingRate= 128Hz\n"
    )
    path.write_bytes(head.encode().ljust(200, b"\n") + signal.T.astype("<f4").tobytes())
    return path
