# Runs the jobs of a sweep in parallel on this machine. joblib divides the cores among them.
defaults:
  - joblib

n_jobs: 2
