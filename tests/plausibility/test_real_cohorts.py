"""False alarms teach users to ignore true ones, so the checks must be silent on the real cohorts."""

import pytest

import szdl

ADHD_CHANNELS = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["moscow", "semmelweis", "adhd", "alcohol"])
def test_a_real_cohort_gets_no_warning(name, real_data):
    root = real_data / name
    if name == "adhd":
        cohort = szdl.load(root, sfreq=128, channels=ADHD_CHANNELS.split())
    elif name == "alcohol":
        cohort = szdl.load(root)
    else:
        cohort = szdl.load(name, root=str(root), verify=False)
    codes = {notice.code for notice in cohort.notices if notice.severity == "warning"}
    known_faults = {"moscow": {"known_confound"}, "semmelweis": {"duplicate_signal"}}
    assert codes == known_faults.get(name, set())
