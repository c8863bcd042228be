"""Cross-validation: the splits, the fold loop and its workers, and the folder and identity of a run."""
