# @package _global_
defaults:
  - /parts/features@model
  - _self_
  - override /classifier: subspace_knn
  - override /entropy: sample

model:
  name: entropy_subspace_knn
  features:
    entropy:
      _target_: szdl.frontends.MultiscaleEntropy
      direction: coarse_to_fine
      entropy: ${entropy}
      decomposition:
        _target_: szdl.frontends.MVMD
        n_modes: 10
        alpha: 2000
        tau: 0
        max_sweeps: 500
