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
  tables: # The first whose conditions hold and that has the entry counts.
    - when: {model.name: l1_subspace_knn, data.channels: Cz, cv.name: loso}
      protocol: one subject left out at a time, and KNN
      by: [model.features.l1.levels]
      accuracy: {"6": 97.20}
    - when: {model.name: l1_subspace_knn, data.channels: Cz, model.features.l1.levels: 6}
      protocol: a hold-out of segments, and KNN
      by: [cv.test_fraction]
      accuracy: {"0.1": 99.12, "0.2": 98.68, "0.3": 99.42, "0.4": 98.90, "0.5": 98.60}
    - when: {model.name: l1_subspace_knn, data.channels: Cz, model.features.l1.levels: 6, cv.balance: true}
      by: [classifier.name]
      accuracy: {subspace_knn: 98.64}
    - when: {model.name: l1_subspace_knn, data.channels: Cz, model.features.l1.levels: 6}
      by: [classifier.name]
      accuracy: {subspace_knn: 99.21, knn_fine: 98.77, svm_gaussian: 98.42, bagged_trees: 98.25, boosted_trees: 98.07}
    - when: {model.name: l1_subspace_knn, data.channels: Cz}
      protocol: 10 folds over segments, and KNN
      by: [model.features.l1.levels]
      accuracy: {"3": 92.72, "4": 94.96, "5": 98.83, "7": 97.23}
    - when: {model.name: l1_subspace_knn, model.features.l1.levels: 6}
      protocol: 10 folds over segments, and the best classifier for the channel
      by: [data.channels]
      accuracy:
        {Fp2: 91.2, F8: 92.2, T4: 93.7, T6: 95.0, O2: 94.1, Fp1: 96.8, F7: 97.6, T3: 98.5, T5: 98.6,
         O1: 97.7, F4: 98.4, C4: 98.2, P4: 98.7, F3: 98.2, C3: 96.9, P3: 98.6, Fz: 97.8, Pz: 99.0}
