# @package _global_
# Sharma and Acharya (2021): L1 norms of the wavelet sub-bands of one channel.
# Its cross-validation over segments leaks. Add cv=subject for a score on unseen subjects.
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
  experiment: sharma2021 # szdl/jobs/papers/sharma2021.yaml holds all of its tables
  paper: Sharma and Acharya (2021)
  data: warsaw
  protocol: 10 folds over segments
  # Accuracies in per cent. ${paper_accuracy:PAPER,TABLE,LABELS} reads each from that file.
  # The first table whose conditions hold and that has an entry for the run is used.
  tables:
    - when: {model.name: l1_subspace_knn, data.channels: Cz, cv.name: loso}
      protocol: one subject left out at a time, and KNN
      by: [model.features.l1.levels]
      accuracy:
        "6": ${paper_accuracy:sharma2021,loso}
    - when: {model.name: l1_subspace_knn, data.channels: Cz, model.features.l1.levels: 6}
      protocol: a hold-out of segments, and KNN
      by: [cv.test_fraction]
      accuracy:
        "0.1": ${paper_accuracy:sharma2021,holdouts,0.1}
        "0.2": ${paper_accuracy:sharma2021,holdouts,0.2}
        "0.3": ${paper_accuracy:sharma2021,holdouts,0.3}
        "0.4": ${paper_accuracy:sharma2021,holdouts,0.4}
        "0.5": ${paper_accuracy:sharma2021,holdouts,0.5}
    - when: {model.name: l1_subspace_knn, data.channels: Cz, model.features.l1.levels: 6, cv.balance: true}
      by: [classifier.name]
      accuracy:
        subspace_knn: ${paper_accuracy:sharma2021,balanced}
    - when: {model.name: l1_subspace_knn, data.channels: Cz, model.features.l1.levels: 6}
      by: [classifier.name]
      accuracy:
        subspace_knn: ${paper_accuracy:sharma2021,classifiers,subspace_knn}
        knn_fine: ${paper_accuracy:sharma2021,classifiers,knn_fine}
        svm_gaussian: ${paper_accuracy:sharma2021,classifiers,svm_gaussian}
        bagged_trees: ${paper_accuracy:sharma2021,classifiers,bagged_trees}
        boosted_trees: ${paper_accuracy:sharma2021,classifiers,boosted_trees}
    - when: {model.name: l1_subspace_knn, data.channels: Cz}
      protocol: 10 folds over segments, and KNN
      by: [model.features.l1.levels]
      accuracy:
        "3": ${paper_accuracy:sharma2021,levels,3}
        "4": ${paper_accuracy:sharma2021,levels,4}
        "5": ${paper_accuracy:sharma2021,levels,5}
        "7": ${paper_accuracy:sharma2021,levels,7}
    - when: {model.name: l1_subspace_knn, model.features.l1.levels: 6}
      protocol: 10 folds over segments, and the best classifier for the channel
      by: [data.channels]
      accuracy:
        Fp2: ${paper_accuracy:sharma2021,channels,Fp2}
        F8: ${paper_accuracy:sharma2021,channels,F8}
        T4: ${paper_accuracy:sharma2021,channels,T4}
        T6: ${paper_accuracy:sharma2021,channels,T6}
        O2: ${paper_accuracy:sharma2021,channels,O2}
        Fp1: ${paper_accuracy:sharma2021,channels,Fp1}
        F7: ${paper_accuracy:sharma2021,channels,F7}
        T3: ${paper_accuracy:sharma2021,channels,T3}
        T5: ${paper_accuracy:sharma2021,channels,T5}
        O1: ${paper_accuracy:sharma2021,channels,O1}
        F4: ${paper_accuracy:sharma2021,channels,F4}
        C4: ${paper_accuracy:sharma2021,channels,C4}
        P4: ${paper_accuracy:sharma2021,channels,P4}
        F3: ${paper_accuracy:sharma2021,channels,F3}
        C3: ${paper_accuracy:sharma2021,channels,C3}
        P3: ${paper_accuracy:sharma2021,channels,P3}
        Fz: ${paper_accuracy:sharma2021,channels,Fz}
        Pz: ${paper_accuracy:sharma2021,channels,Pz}
