# @package _global_
# Khare, Bajaj and Acharya (2021): time-frequency images into CNNs. The protocol leaks.
defaults:
  - override /data: kaggle
  - override /cv: segment
  - override /model: spwvd_cnn
  - _self_

cv:
  rebalance: false # as in the paper

published:
  experiment: khare2021 # szdl/jobs/papers holds its tables
  paper: Khare et al. (2021)
  data: kaggle
  protocol: 10 folds over trials
