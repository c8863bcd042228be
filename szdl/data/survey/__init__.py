"""Measure what recordings reveal about their equipment and about each other, without labels or torch.

- ``signal_quality``: measures of one recording that reflect its amplifier, reference and filters.
- ``overlap``: finds recordings that contain the same signal.
- ``examination``: applies both to every recording of a cohort, for the confound audit.
- ``distribution_shift``: compares a new recording with the training recordings.
"""
