# @package _global_
# Trains on one batch until its loss is near zero, without augmentation, dropout or label smoothing.
defaults:
  - override /logger: none

cv:
  fold: 0
trainer:
  debug: overfit
  overfit_batches: 1
  max_epochs: 1000 # an epoch is one step here
