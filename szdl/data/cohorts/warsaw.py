"""The Warsaw cohort of Olejarczyk and Jernajczyk: 14 controls and 14 patients.

The recordings were made at rest, with 19 channels at 250 Hz.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from szdl.data.cohorts.download import PublishedFile
from szdl.data.cohorts.expected import CohortDescription
from szdl.data.cohorts.published import PublishedDataset
from szdl.data.readers.base import ReadOptions
from szdl.data.recording import Recording, Source
from szdl.notices import Notice

_CHANNELS = "Fp1 Fp2 F7 F3 Fz F4 F8 T3 C3 Cz C4 T4 T5 P3 Pz P4 T6 O1 O2"
# By subject: the file's ID in the RepOD repository, its size in bytes and its SHA-256.
FILES = {
    "h01": (267, 8792620, "9df1e666b09e39f07886624595bd9fecf7bc4b67db442ac49b97fe49bfda9846"),
    "h02": (260, 8650120, "5a51fb077ca3674e4d36b58893ea271261ba27cd985fcc3ac59af2eb2aa1f148"),
    "h03": (268, 8650120, "217362580b21283891d8bc5906de2c73672b10eb4a67c81e0f41f287a8ddce9b"),
    "h04": (278, 8792620, "13b407f9c9d79255d33ad6196c797ed6c15ebc32e784e4a7e2b6e3d01afbda8f"),
    "h05": (269, 8982620, "192f6e9345e95e47da6acdc0c91de582d41476175a1d6dee097aeafb1a64a62e"),
    "h06": (270, 8840120, "7ebfdf782269d20eae2d7024c8480430c2ed9a7367191c6b4942ca9856e05f99"),
    "h07": (279, 8650120, "84c1c57654cff413b8aef5eb356148d9809b181e0ee6de3e1adedde1eb4a09d8"),
    "h08": (271, 8650120, "6ac8de554b641c11501453b502a04b68bbaf8434f70aed015ce07ba15ceba9a7"),
    "h09": (264, 8602620, "1547b79909fd2431c37241f425684ca42bf493addf6f94ba2614963d867ccec8"),
    "h10": (272, 10597620, "a25fcc4413124ca1a5b87caeee364a2e42e0bbc88f1c1ce6f2f5d882b5a7ecdb"),
    "h11": (265, 8697620, "a800657d6c2a2090a3ecbc40906f98700100bd00e8f3e3e8c9672b2fddaff824"),
    "h12": (256, 8555120, "86b4bf4eca8142c118864c0f415ff0cc467c9764c94925dffc2682c9e20e327d"),
    "h13": (273, 9172620, "66c7427a57ec152ab1e3d852cedc715d49cc482b9c897a1889d968497b5979f7"),
    "h14": (274, 8222620, "73ab4fbb4591679124bbb1606a3b06f2225064274718e7633b8e1f9e1877bc51"),
    "s01": (275, 8032620, "6fc9c0a2913021842c7bf635cd32b1cede893a17dabfd40a9a3eaaf280bd2e67"),
    "s02": (261, 10882620, "ee14ca2982818d58626119d1bfdf5f74b3efc004c1b4c3b2dd47ad4a41006aed"),
    "s03": (276, 9163120, "f7a7043afe048ff8a4c637c55b90112bb2f39eb6595ea40953ce36619b28415c"),
    "s04": (266, 11452620, "0ffe2340ce9de65320d985d9231a843edbe56bd6db479508ba9c1015b282b86d"),
    "s05": (257, 8460120, "077ac4beb8ab424e0f30c57fea64af6143f669eeddcfb157fbc3cd5fd9db1bc5"),
    "s06": (277, 7035120, "ce3429e1fecb855c3c1c131c152f7602d790aa6920cdc782fc2ac70c40f91256"),
    "s07": (262, 12792120, "1b24a65f1814299e92dfe2cb4d5d5fb332019617c36226e052be85fb8e257bcc"),
    "s08": (258, 8659620, "ce97b33c353ca6cc9d12eedad203416285f40c313275956271b1472376540e48"),
    "s09": (254, 11262620, "c50f3e2da6a58387261edc59561af4687e09a50cfa4d1ef231cb7d6f46312eb0"),
    "s10": (252, 8080120, "482db772852ce07f497f2e346e8be63c762277d499c6237369696d0110e5ea5f"),
    "s11": (263, 12925120, "65f40212e40ff74589f311277e8877694ee1ca0caf96838aa8c2777ed524244f"),
    "s12": (253, 10331620, "4f42d641cf7b17d6009d8a2f03307015d5a0490e4ce6457a170359a697204fe3"),
    "s13": (255, 10787620, "a8f13d89c0fbe3743bb6dc088c2262565e8791dabe6ef67ff6a0c150a31e52fa"),
    "s14": (259, 20620120, "313c62a678987e1e93c32ce592b4da33ade423c01e7bedab60eead7b5c7d4674"),
}


@dataclass
class Warsaw(PublishedDataset):
    """The Warsaw cohort. ``h01.edf`` to ``h14.edf`` are controls, and ``s01.edf`` to ``s14.edf`` patients.

    Args:
        keep_constant: Whether to keep the zeros with which most files are padded. Keeping them gives the 516
            and 626 segments that papers report. The other settings are those of ``PublishedDataset``.
    """

    url: str = "https://repod.icm.edu.pl/api/access/datafile"
    keep_constant: bool = True

    name = "warsaw"
    page = "https://doi.org/10.18150/repod.0107441"
    stated = CohortDescription(250.0, _CHANNELS.split(), seconds=740, subjects=(14, 14))
    caveats = (
        Notice(
            "known_confound",
            "warning",
            "Warsaw's controls were reportedly all recorded in mid-2003, and most patients years later, so "
            "part of any score may come from the equipment. Run szdl audit to measure the score that the "
            "recording date alone gives.",
        ),
    )

    @property
    def options(self) -> ReadOptions:
        """The settings with which the EDF files are read."""
        return ReadOptions(keep_constant=self.keep_constant)

    def _list_published_files(self, folder: Path) -> list[PublishedFile]:
        return [
            PublishedFile(f"{self.url}/{file_id}", folder / f"{subject}.edf", size, sha256)
            for subject, (file_id, size, sha256) in FILES.items()
        ]

    def _make_source(self, name: str, path: Path) -> Source:
        return Source(name.removesuffix(".edf"), int(name[0] == "s"), name, [path])

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Read one recording, with a note if it ends in padding that is kept."""
        recording = super().read(source, channels)
        changes = np.flatnonzero(np.diff(recording.signal).any(0))
        padding = (recording.signal.shape[1] - 2 - changes[-1]) / recording.sfreq if len(changes) else 0
        if padding > 0.5 and self.keep_constant:
            text = f"The last {padding:.1f} s of the recording are flat."
            recording.notes.append(Notice("flat_padding", "info", text))
        return recording
