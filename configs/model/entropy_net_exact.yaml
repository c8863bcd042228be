# @package _global_
# A network whose features equal those of entropy_subspace_knn before training.
# The forward pass is exact, and the gradient is that of a smooth approximation.
defaults:
  - /parts/feature_net@model
  - _self_
  - override /entropy: sample

trainer:
  max_epochs: 5
  precision: 32-true
model:
  name: entropy_net_exact
  network:
    learn_filters: true
    features: # as large as in Yadav's thesis, which needs a GPU
      _target_: szdl.frontends.MultiscaleEntropy
      direction: coarse_to_fine
      window: null
      entropy: ${entropy}
      decomposition:
        _target_: szdl.frontends.MVMD
        n_modes: 10
        alpha: 2000
        tau: 0
        max_sweeps: 500
        trainable: true
entropy:
  temperature: 0.1
  straight_through: true
