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
  tables: # The best classifier of each feature set, and a few more.
    - by: [model.features.entropy.direction, entropy._target_, classifier.name]
      accuracy:
        coarse_to_fine SampleEntropy subspace_knn: 97.1
        coarse_to_fine SampleEntropy knn_fine: 97.1
        coarse_to_fine SampleEntropy svm_cubic: 96.3
        coarse_to_fine ApproximateEntropy subspace_knn: 86.9
        coarse_to_fine RenyiEntropy subspace_knn: 84.8
        coarse_to_fine PermutationEntropy svm_quadratic: 82.2
        coarse_to_fine PermutationEntropy subspace_knn: 81.9
        fine_to_coarse SampleEntropy svm_cubic: 96.8
        fine_to_coarse SampleEntropy subspace_knn: 95.1
        fine_to_coarse ApproximateEntropy subspace_knn: 83.8
        fine_to_coarse RenyiEntropy svm_cubic: 77.5
        fine_to_coarse RenyiEntropy subspace_knn: 74.6
        fine_to_coarse PermutationEntropy bagged_trees: 77.8
        fine_to_coarse PermutationEntropy subspace_knn: 75.6
