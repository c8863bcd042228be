"""Checks of whether a run's score is real: leakage, a permutation test, and a search for confounds.

``checks.py`` is the entry point. The search for confounds (``candidates.py``, ``statistics.py``,
``search.py`` and ``wording.py``) does not import torch, so that ``szdl inspect`` can run it quickly.
"""

from szdl._compat import forward_attributes

__getattr__ = forward_attributes("szdl.evaluation.audit.checks")
