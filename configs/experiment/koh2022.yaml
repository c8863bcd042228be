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
  tables:
    - when: {model.name: lcp_knn}
      by: [classifier.name]
      accuracy:
        knn5: 97.20
        svm_linear: 92.82
        svm_quadratic: 95.97
        svm_cubic: 96.23
        svm_gaussian: 93.96
        tree: 90.20
