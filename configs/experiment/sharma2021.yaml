# @package _global_
# Sharma and Acharya (2021): wavelet l1 norms of one channel. The protocol leaks.
defaults:
  - override /data: warsaw
  - override /cv: segment
  - override /model: l1_subspace_knn
  - _self_

data:
  channels: [Cz]
  highpass: 0.5
  lowpass: 45
  filter_order: 6

cv:
  rebalance: false # as in the paper

published:
  experiment: sharma2021 # szdl/jobs/papers holds its tables
  paper: Sharma and Acharya (2021)
  data: warsaw
  protocol: 10 folds over segments
