"""EDF and BDF. The header is checked here before MNE, which reads the signals, takes memory for it."""

from pathlib import Path
from typing import Any

import mne

from szdl.data.readers.base import Header, Signals, require_within_limits
from szdl.data.readers.through_mne import signals_of, trigger_events
from szdl.errors import SzdlError

_TO_VOLTS = {"\u00b5V": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}


def open_edf(path: Path) -> Header:
    is_bdf = path.suffix.lower() == ".bdf"
    with path.open("rb") as handle:
        fixed = handle.read(256).decode("latin-1").replace("\x00", " ")
        try:
            claimed, record_seconds, count = int(fixed[236:244]), float(fixed[244:252]), int(fixed[252:256])
            require_within_limits(path, count, 0, 1)
            rest = handle.read(256 * count).decode("latin-1")

            def column(offset: int, width: int) -> list[str]:
                return [rest[offset * count + n * width :][:width].strip() for n in range(count)]

            labels, units = column(0, 16), column(96, 8)
            per_record = [int(text.replace("\x00", " ")) for text in column(216, 8)]
        except SzdlError:
            raise
        except ValueError as error:
            raise SzdlError(
                f"{path.name} has no valid {path.suffix[1:].upper()} header. Export it again."
            ) from error
    if record_seconds <= 0 or min(per_record) < 0 or not any(per_record):
        raise SzdlError(f"{path.name} holds no signals. Export it again.")
    present = (path.stat().st_size - 256 * (count + 1)) // (sum(per_record) * (3 if is_bdf else 2))
    require_within_limits(
        path, count, max(claimed, present) * sum(per_record) / count, sum(per_record) / count / record_seconds
    )
    if present < 1:
        raise SzdlError(f"{path.name} ends before its first whole record. Fetch a whole copy.")

    notes = []
    if claimed > present:
        lost = (claimed - present) * record_seconds
        notes.append(
            f"the file is cut short: {present} of {claimed} records were read, and {lost:g} s are lost"
        )
    elif claimed != present:
        notes.append(
            f"the header's record count is {claimed}; the {present} whole records in the file were read"
        )
    if fixed[192:197] in ("EDF+D", "BDF+D"):
        notes.append("the file is marked as discontinuous; its pieces are joined end to end")
    kept = [n for n, label in enumerate(labels) if not label.endswith("DF Annotations")]
    labels, units = [labels[n] for n in kept], [units[n] for n in kept]
    rates = [per_record[n] / record_seconds for n in kept]
    reader: Any = mne.io.read_raw_bdf if is_bdf else mne.io.read_raw_edf

    def load(picks: list[int]) -> Signals:
        # Only these are opened, or a faster auxiliary channel would set the rate of all.
        wanted = [labels[pick] for pick in picks]
        resamples = len({rates[pick] for pick in picks}) > 1  # In blocks, that would leave edges.
        raw = reader(path, include=wanted, stim_channel=None, encoding="latin1", preload=resamples)
        to_volts = [_TO_VOLTS.get(units[pick], 1) for pick in picks]
        signals = signals_of(raw, [sorted(picks).index(pick) for pick in picks], to_volts)
        signals.events = [(onset, _as_utf8(name)) for onset, name in signals.events]
        if not signals.events and labels.count("Status") == 1:
            signals.events = trigger_events(reader(path, include=["Status"], encoding="latin1"))
        return signals

    return Header(labels, rates, units, load, notes)


def _as_utf8(text: str) -> str:
    """Annotations should be UTF-8, and are read as Latin-1 because some are not."""
    try:
        return text.encode("latin-1").decode("utf-8")
    except UnicodeError:
        return text
