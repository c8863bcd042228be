# Several jobs at once on this machine. joblib shares the cores out among them.
defaults:
  - joblib

n_jobs: 2
