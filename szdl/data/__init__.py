"""Readers, cohorts, preprocessing, the segment store and the DataModule."""
