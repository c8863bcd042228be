"""What differs between the groups, in the measures that EEG studies publish.

``analysis.py`` is the entry point. It tests each subject's ``measures`` with ``statistics``, and
``results.py`` stores the outcome. No model is involved.
"""
