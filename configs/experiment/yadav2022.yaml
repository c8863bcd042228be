# @package _global_
# Yadav (2022): multiscale entropy of MVMD modes. The protocol leaks.
defaults:
  - override /data: warsaw
  - override /cv: segment
  - override /model: entropy_subspace_knn
  - _self_

data:
  notch: 50

cv:
  rebalance: false # as in the paper

published:
  experiment: yadav2022 # szdl/jobs/papers holds its tables
  paper: Yadav (2022)
  data: warsaw
  protocol: 10 folds over segments
