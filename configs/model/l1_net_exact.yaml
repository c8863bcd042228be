# @package _global_
# A network whose features equal those of l1_subspace_knn before training.
# The forward pass is exact, and the gradient is that of a smooth approximation.
defaults:
  - /parts/feature_net@model
  - _self_

trainer:
  max_epochs: 10
  precision: 32-true
model:
  name: l1_net_exact
  network:
    learn_filters: true
    log: true
    features:
      _target_: szdl.frontends.WaveletL1
      levels: 6
      wavelet: db6
      temperature: 0.001
      straight_through: true
      trainable: true
