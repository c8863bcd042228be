"""Train and evaluate schizophrenia detectors on EEG."""

import sys

from szdl._moved import MovedModules
from szdl.about import DISCLAIMER as DISCLAIMER
from szdl.about import __version__ as __version__

sys.meta_path.append(MovedModules())
