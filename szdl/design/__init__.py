"""The design of a study: its target, the subjects who must share a fold, and its sites and covariates."""
