"""From a predictions table to metrics, intervals and comparisons."""
