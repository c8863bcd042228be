# @package _global_
# Trains one step in one fold, and then predicts, saves and reports as usual.
defaults:
  - override /logger: none

cv:
  fold: 0
trainer:
  debug: batch
  fast_dev_run: true
  max_epochs: 1
