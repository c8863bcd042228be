"""Cross-validation, metrics, and what is done with a finished run: audits, predictions and explanations."""
