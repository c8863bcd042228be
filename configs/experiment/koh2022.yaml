# @package _global_
# Koh et al. (2022): local configuration patterns of spectrograms.
# Its cross-validation over segments leaks. Add cv=subject for a score on unseen subjects.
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
  experiment: koh2022 # szdl/jobs/papers/koh2022.yaml holds all of its tables
  paper: Koh et al. (2022)
  data: warsaw
  protocol: 10 folds over segments
  # Accuracies in per cent. ${paper_accuracy:PAPER,TABLE,LABELS} reads each from that file.
  tables:
    - when: {model.name: lcp_knn}
      by: [classifier.name]
      accuracy:
        knn5: ${paper_accuracy:koh2022,classifiers,knn5}
        svm_linear: ${paper_accuracy:koh2022,classifiers,svm_linear}
        svm_quadratic: ${paper_accuracy:koh2022,classifiers,svm_quadratic}
        svm_cubic: ${paper_accuracy:koh2022,classifiers,svm_cubic}
        svm_gaussian: ${paper_accuracy:koh2022,classifiers,svm_gaussian}
        tree: ${paper_accuracy:koh2022,classifiers,tree}
