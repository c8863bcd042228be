# @package _global_
# Koh et al. (2022): local configuration patterns of spectrograms. The protocol leaks.
defaults:
  - override /data: warsaw
  - override /cv: segment
  - override /model: lcp_knn
  - _self_

data:
  scale: segment

cv:
  rebalance: false # as in the paper

published:
  experiment: koh2022 # szdl/jobs/papers holds its tables
  paper: Koh et al. (2022)
  data: warsaw
  protocol: 10 folds over segments
