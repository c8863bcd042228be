# @package _global_
# Rajesh and Sunil Kumar: symmetrically weighted local binary patterns (SLBP), correlation-based feature
# selection (CFS) and LogitBoost. Selecting the features on all subjects leaks.
defaults:
  - override /data: moscow
  - override /cv: subject
  - override /model: slbp_logitboost
  - _self_

data:
  # On Moscow, a segment is the entire one-minute recording. Other cohorts keep their segments, which the model pools.
  segment_seconds: ${lookup:${data.name},{moscow:60,warsaw:25,kaggle:null},5}
model:
  selection:
    subjects: all

cv:
  rebalance: false # as in the paper

published:
  experiment: rajesh_slbp # szdl/jobs/papers/rajesh_slbp.yaml holds all of its tables
  paper: Rajesh and Sunil Kumar
  data: moscow
  protocol: 10 folds over subjects
  # Accuracies in per cent. ${paper_accuracy:PAPER,TABLE,LABELS} reads each from that file.
  tables:
    - when: {model.name: slbp_logitboost, classifier.name: logitboost}
      by: [model.selection.method]
      accuracy:
        cfs: ${paper_accuracy:rajesh_slbp,selection,cfs}
        None: ${paper_accuracy:rajesh_slbp,selection,'null'}
