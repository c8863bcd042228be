import copy
import json
import pickle

import pytest

from szdl.notices import (
    Notice,
    as_notice,
    collect_notices,
    merge_recording_notices,
    notify,
    warning_texts,
)

DUPLICATE = Notice("duplicate_signal", "warning", "s1 and s2 hold the same signal.", subjects=["s1", "s2"])
PAUSE = Notice("recording_breaks", "info", "The recording has a pause.")


@pytest.mark.parametrize(
    "restore",
    [
        copy.deepcopy,
        lambda notice: pickle.loads(pickle.dumps(notice)),
        lambda notice: Notice.from_dict(json.loads(json.dumps(notice.to_dict()))),
    ],
)
def test_a_notice_survives_copying_and_storing(restore):
    restored = restore(DUPLICATE)
    assert (restored.code, restored.severity, restored.subjects) == (
        "duplicate_signal",
        "warning",
        ("s1", "s2"),
    )
    assert restored == "s1 and s2 hold the same signal."


def test_plain_text_becomes_a_warning():
    assert warning_texts([as_notice("A caveat"), PAUSE, DUPLICATE, DUPLICATE]) == [
        "A caveat.",
        DUPLICATE.text,
    ]


def test_equal_notices_of_several_recordings_are_merged():
    [merged] = merge_recording_notices([("a.edf", [PAUSE]), ("b.edf", []), ("c.edf", [PAUSE])])
    assert merged == "a.edf, c.edf: The recording has a pause."
    assert (merged.code, merged.recordings) == ("recording_breaks", ("a.edf", "c.edf"))


def test_nested_collectors_receive_a_notice_that_is_logged_once(caplog):
    with collect_notices() as job:
        notify(DUPLICATE)
        with collect_notices() as fold:
            notify(DUPLICATE)
        notify(PAUSE)
    assert (job, fold) == ([DUPLICATE, PAUSE], [DUPLICATE])
    assert caplog.messages.count(DUPLICATE) == 1


def test_a_block_that_does_not_propagate_keeps_its_notices_to_itself(caplog):
    with collect_notices() as job, collect_notices(propagate=False) as cohort:
        notify(DUPLICATE)
    assert (job, cohort, caplog.messages) == ([], [DUPLICATE], [])
