# @package _global_
# Rajesh and Sunil Kumar: SLBP, CFS and LogitBoost. Selecting on all subjects leaks.
defaults:
  - override /data: moscow
  - override /cv: subject
  - override /model: slbp_logitboost
  - _self_

data:
  # Moscow's whole minute. Other cohorts keep their own segments, which the model pools.
  segment_seconds: ${lookup:${data.name},{moscow:60,warsaw:25,kaggle:null},5}
model:
  selection:
    subjects: all

cv:
  rebalance: false # as in the paper

published:
  experiment: rajesh_slbp # szdl/jobs/papers holds its tables
  paper: Rajesh and Sunil Kumar
  data: moscow
  protocol: 10 folds over subjects
