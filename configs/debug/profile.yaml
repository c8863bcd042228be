# @package _global_
# Times the stages of at most 20 training steps in one fold.
defaults:
  - override /logger: none

cv:
  fold: 0
trainer:
  debug: profile
  max_epochs: 1
  limit_train_batches: 20
