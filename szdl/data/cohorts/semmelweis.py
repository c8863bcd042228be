"""The Semmelweis cohort of Racz and colleagues: 31 adult controls and 30 patients.

Each recording is 30 s at rest, with 55 channels at 256 Hz.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from szdl.data.cohorts.download import PublishedFile
from szdl.data.cohorts.expected import CohortDescription
from szdl.data.cohorts.published import PublishedDataset
from szdl.data.recording import Source
from szdl.notices import Notice

_CHANNELS = (
    "Fp1 Fpz Fp2 AF3 AF4 F7 F5 F3 Fz F4 F6 F8 FT7 FC5 FC3 FC1 FC2 FC4 FC6 FT8 T7 C5 C3 C1 Cz C2 C4 C6 T8 "
    "CP5 CP3 CP1 CPz CP2 CP4 CP6 P7 P5 P3 P1 Pz P2 P4 P6 P8 PO7 PO5 PO3 POz PO4 PO6 PO8 O1 Oz O2"
)
# By subject number: the age, the sex, and the file's size in bytes and SHA-256.
_SUBJECTS = {
    2: (34, "m", 2969674, "7f4bef5590f1ade23c506e0ab9f612247a0b3bd06518151ff271d6231c35025d"),
    3: (41, "f", 2372512, "7f11346318cbe194b676ef18e25c72db7829e5206b0458573af92ecf1fe7c46d"),
    4: (33, "m", 2914981, "d03a4e813d21d410e74811e86531b793c07b8a6c3901192ed862e015cbc8b2f7"),
    5: (37, "m", 3111312, "33381606957a6390f4775f78ea65971243292874b0d6470dc6bc4658decc6d22"),
    6: (42, "f", 2958911, "6eabc2a71f48b1a751c7ef066376e68353aa2f5dc4beaba3e46899e66d50cea9"),
    7: (32, "f", 3110389, "bf80466008cbb87d65433bd1aaca8a2454c4b504ecf8d97b0ff68f0bdc49da1a"),
    8: (45, "m", 3187252, "b6e731cd95a8c12a88e83584f99eb5414d9d5c07754e91428acdcc73e211527f"),
    9: (45, "f", 3085467, "082370fa229d1cf0f7ef80157b1f96fbbd0bbbc6523a1a275e2736e0cd0f200f"),
    13: (32, "m", 2976271, "8cd43b5c6613b9b682340875f87788eab8501702aa6693116d46875f327c83ea"),
    14: (39, "m", 3042986, "03ed4da435eb7a766063e94243d77ac7e5a7d591e5aadb6a5a754011bd66a1ba"),
    16: (32, "m", 3067517, "e132c7efa4e93dd992679b12c227eb69e481d0406ceef74043d66c4f8fc32ca5"),
    18: (29, "m", 3048960, "308003e9b27a208d7a2cba4ad40ba7dffdf779b13c80a7e4addc7f76dba9d0ea"),
    21: (27, "m", 3122316, "3fc38d99a76ad24085fdbb8a756e0ac81ad3658db0c06b8e6ff6d6ff29a404e4"),
    22: (47, "f", 3130560, "7c840a6541879ace78e53a50de7ec3bd331feee95a1216ac26aad3fd4f27b2be"),
    23: (30, "f", 2986106, "f596b40f052f3bf92cd94d1266b5411c73535762ac67e91b8796f21dbbd72116"),
    26: (18, "f", 3060568, "6716c4bcb877c36f658c1e8985e338acfbaaea813994c5c1e634c9a63a0dcff5"),
    27: (30, "f", 3170739, "e9bf91637c585d3e94a151105576332380b2c9f41258a765a11a5ebb0add2757"),
    29: (29, "m", 3077265, "6d11170bb1572b8a11c9768214d1f765533a106f7f4abf4d447d7d202ab4e731"),
    30: (20, "m", 3113232, "bd211126bec60f3661e73f6fcf016e2bda0432e6a890aea17eee8f3991c02b86"),
    31: (24, "m", 2992875, "5e21f6e5f9ea69c142fe81f71e9ac8581f0a0aee02a6d6b9b7b15ee74574df84"),
    33: (65, "f", 3032028, "a3e4451a045a083a3cace1ffbb8f3ed110403c2237c93ef92256f0c1e85ea0f4"),
    34: (26, "m", 3032422, "c6d6d23085aa34a8a1c208292fc84643f76b0d1e2267c455b6683954a36b184e"),
    35: (35, "f", 2959909, "9e84d0d710506099ede073a7fa026ead190729085570fd50c6cb34505e1c4d65"),
    36: (32, "f", 2966709, "d19dc50ae97858d9798aa720aa9db8d312373b62407218f874e0491dee80212c"),
    39: (21, "m", 2882039, "1c569302a52f08cba3a17225976e7bb6747d4c0b4b7a2e98062b4ad97689a74b"),
    40: (21, "m", 3136042, "468591230ba0d86df43598b33f2097a9351f25528a52c61196081016bf02bed7"),
    44: (36, "m", 3127648, "d603bdefdf91d42cd1c6d925933bd1f82d9189fe8d7d9ecc5a8cf42a5ce1de1c"),
    45: (27, "m", 3028785, "8bfdff82bd43784126823c633ca5ac772977b78b170f5eefc4a32b3fa7d5b737"),
    46: (25, "m", 3028112, "c7fd93c6d99ed530141f2673529ea0d319ff716db9c4ce20840b9cab96717bc9"),
    50: (38, "m", 3084506, "e083b40ac0fd7dd5e357ff08d2c9a540ea82ef75a155293499267075c615f0a7"),
    101: (38, "f", 3037744, "09810080c67ab2a44e7f9997363b16b6d48e6f0b1c28f98bff0d0863ee31d3a2"),
    102: (28, "f", 3110625, "dccf8370cfe85d6a284c1c48a6907f7abd2bb0a074de69e13c5a861cff59e4be"),
    103: (39, "f", 2988517, "c3634972824a6d47993ad5234cf42a586b6361c3dccf80f4958fea9aadddd47c"),
    104: (29, "m", 3009804, "ea2875aacf03fdd05628e7a97c836441655a9e4fc185dc886261b409b8cef833"),
    105: (28, "m", 3144782, "cf8f4166c0c1f4e06f95c1a42446f7b168a331e892f1e028071de97da189b1f2"),
    106: (42, "m", 3181937, "7230860da59b2f5e9e1c9d7b5dc23ea89a6406fb2a0986196f8809e496ba01c6"),
    107: (52, "m", 3089712, "5a7a4e49b8954ea152ee777e2b025e5c048d8f36511f3e3833bca21b4f0193de"),
    108: (40, "m", 2997111, "ce3e1cc14e5e5da6402364318087ad00f7c23863403f710d869d08adaca64d56"),
    109: (23, "m", 3168782, "c995e42950ee77ec34a8ad530c34d38805f985bf9cfab85b1f2184cd75fe190e"),
    111: (33, "m", 3184107, "56c70fe3489d0aedc05c9a7eccf4a436cbf81719e5391f3d5108ee05c4b26145"),
    113: (50, "f", 3028234, "186c9e4205d999d2c9e611bc3aa8acf25ea320d943e765706a2b01c8fc82a381"),
    115: (39, "f", 2791612, "01ee36f4c32ca082cb4c97fe2acbf1246c148908eb200735d952678591fe93bd"),
    116: (29, "m", 3181844, "f3e9b1da5345b90a9d2d2b895a53aa0d90dc719c0c7c1235825dbd73a743d190"),
    117: (30, "f", 3207153, "03a680a4fbb9f4ce5b2a98eaf05f84357905d19dc122c06f93f1776473676145"),
    118: (28, "f", 3120927, "d96049d6580b7409241ff6c64aae92551b4bd63ab01d86810f0cc9770abc0d71"),
    120: (56, "f", 2769473, "ec1b747590d87252ff99a6e4350291dba6c94845a426113284fc770045ced53a"),
    121: (39, "m", 3110425, "b0e246e3daada573bccae9a59ee2232e105c382547e3f63ed4d363859495c682"),
    122: (25, "f", 3066645, "ce5150e3adbfece8fc7bf8266e088ce405418df5876041ba545bfd63420984f5"),
    123: (22, "m", 3057630, "2a83b24bb94c085d193f5840b2e1b7ad011f5e1bc9132f57fa5a1e3fbdcd300c"),
    124: (32, "m", 3102630, "ec781cd4865856637279485895808a99bf8bf2a14093b6b6554f3002ce9bfc88"),
    125: (51, "f", 2897606, "1aa3c9c4c80e29e71197983e92cd4e9012795ca2cc858bc7a09b879adccdb057"),
    126: (48, "f", 3037274, "e1f29a4a352168b47ac52d2853198f3e3e2dfebf85a132837f101dc080c60a8e"),
    127: (23, "m", 3152498, "a1b63600b5774f47bd76bae409eeb0b318fefa533a70eb5ca728ffcf9731e87e"),
    128: (24, "m", 3093488, "660541615322d5377cbdc83bd2b180671cea62c33d29c8fc819aa6da4a5cd63f"),
    129: (24, "m", 3139158, "1c95cb1cef079aa13a3155bdd4d14dc8eb2119b12c23cef4a7092fb2e9983f51"),
    131: (18, "f", 3059144, "a6a4a8f0201e304a7b733fc22ec62a875844828dffedb34a43c3f0af9dc29627"),
    136: (32, "f", 2947530, "b2011b09b1bf4f1140b88e4e73e11a9806a59d6716146439af5ba00b4dcc41f6"),
    137: (20, "m", 2996450, "d38f4fb730b9d856a5a831e2c5550b1cf3bce68fb9310d2f552345ae58d32948"),
    138: (23, "m", 2734487, "b67c32738222b9f7afb8dc25c569ce55f2534751c293095ebace42e46d7b0f1d"),
    140: (27, "m", 3164593, "c038cba65b0d7d8a0774490fa63c1e468628b15f599a3caa5b4c551de06d3d01"),
    333: (33, "m", 3034437, "d9c28f150d5f9fd8895e6da757dd3b80b16aec902fc1338d5b467b67ddc2386b"),
}


@dataclass
class Semmelweis(PublishedDataset):
    """The Semmelweis cohort. The settings are those of ``PublishedDataset``.

    The file ``sch_NNN_ec_30s.mat`` is of a patient if ``NNN`` is below 100, and otherwise of a control. The
    reader excludes each file's status channel, and its last second, which is constant padding.
    """

    url: str = (
        "https://raw.githubusercontent.com/samuelracz/schizophrenia_BLP_dynamics/"
        "74fce677ae5c1a111ca256c683c72325893b594e/data_ec_mara_avg_256Hz_mat"
    )

    name = "semmelweis"
    page = "https://github.com/samuelracz/schizophrenia_BLP_dynamics"
    stated = CohortDescription(256.0, _CHANNELS.split(), seconds=30, subjects=(31, 30))
    caveats = (
        Notice(
            "duplicate_signal",
            "warning",
            "In the Semmelweis cohort, the patients sch_002 and sch_021 are copies of one recording, shifted "
            "by a second. szdl counts them as two subjects, as the source does, but keeps them in one fold.",
            subjects=("sch_002", "sch_021"),
        ),
    )

    def _list_published_files(self, folder: Path) -> list[PublishedFile]:
        files = []
        for number, (_, _, size, sha256) in _SUBJECTS.items():
            name = f"sch_{number:03d}_ec_30s.mat"
            files.append(PublishedFile(f"{self.url}/{name}", folder / name, size, sha256))
        return files

    def _make_source(self, name: str, path: Path) -> Source:
        subject = name.removesuffix("_ec_30s.mat")
        number = int(subject.removeprefix("sch_"))
        age, sex, _, _ = _SUBJECTS[number]
        return Source(subject, int(number < 100), name, [path], {"age": str(age), "sex": sex})

    def channels(self, sources: Sequence[Source]) -> list[str]:
        """Return the 55 EEG channels."""
        return list(self.stated.channels)

    def sfreq(self, sources: Sequence[Source]) -> float:
        """Return the files' sampling rate, in hertz."""
        return self.stated.sfreq
