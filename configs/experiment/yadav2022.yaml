# @package _global_
# Yadav (2022): multiscale entropy of the modes of a multivariate variational mode decomposition (MVMD).
# Its cross-validation over segments leaks. Add cv=subject for a score on unseen subjects.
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
  experiment: yadav2022 # szdl/jobs/papers/yadav2022.yaml holds all of its tables
  paper: Yadav (2022)
  data: warsaw
  protocol: 10 folds over segments
  # Accuracies in per cent. ${paper_accuracy:PAPER,TABLE,LABELS} reads each from that file.
  # These are the best classifier for each set of features, and a few more.
  tables:
    - by: [model.features.entropy.direction, entropy._target_, classifier.name]
      accuracy:
        coarse_to_fine SampleEntropy subspace_knn: ${paper_accuracy:yadav2022,entropies,coarse_to_fine,subspace_knn,sample}
        coarse_to_fine SampleEntropy knn_fine: ${paper_accuracy:yadav2022,entropies,coarse_to_fine,knn_fine,sample}
        coarse_to_fine SampleEntropy svm_cubic: ${paper_accuracy:yadav2022,entropies,coarse_to_fine,svm_cubic,sample}
        coarse_to_fine ApproximateEntropy subspace_knn: ${paper_accuracy:yadav2022,entropies,coarse_to_fine,subspace_knn,approximate}
        coarse_to_fine RenyiEntropy subspace_knn: ${paper_accuracy:yadav2022,entropies,coarse_to_fine,subspace_knn,renyi}
        coarse_to_fine PermutationEntropy svm_quadratic: ${paper_accuracy:yadav2022,entropies,coarse_to_fine,svm_quadratic,permutation}
        coarse_to_fine PermutationEntropy subspace_knn: ${paper_accuracy:yadav2022,entropies,coarse_to_fine,subspace_knn,permutation}
        fine_to_coarse SampleEntropy svm_cubic: ${paper_accuracy:yadav2022,entropies,fine_to_coarse,svm_cubic,sample}
        fine_to_coarse SampleEntropy subspace_knn: ${paper_accuracy:yadav2022,entropies,fine_to_coarse,subspace_knn,sample}
        fine_to_coarse ApproximateEntropy subspace_knn: ${paper_accuracy:yadav2022,entropies,fine_to_coarse,subspace_knn,approximate}
        fine_to_coarse RenyiEntropy svm_cubic: ${paper_accuracy:yadav2022,entropies,fine_to_coarse,svm_cubic,renyi}
        fine_to_coarse RenyiEntropy subspace_knn: ${paper_accuracy:yadav2022,entropies,fine_to_coarse,subspace_knn,renyi}
        fine_to_coarse PermutationEntropy bagged_trees: ${paper_accuracy:yadav2022,entropies,fine_to_coarse,bagged_trees,permutation}
        fine_to_coarse PermutationEntropy subspace_knn: ${paper_accuracy:yadav2022,entropies,fine_to_coarse,subspace_knn,permutation}
