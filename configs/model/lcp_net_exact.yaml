# @package _global_
# A network whose features equal those of lcp_knn before training.
# The forward pass is exact, and the gradient is that of a smooth approximation.
defaults:
  - /parts/feature_net@model
  - _self_

trainer:
  max_epochs: 5
  precision: 32-true
model:
  name: lcp_net_exact
  network:
    learn_filters: true
    log: true
    features: # as large as in Koh et al.'s paper, which needs a GPU
      _target_: szdl.frontends.SpectrogramLCP
      window: 10
      n_fft: 256
      circles: [[2, 8], [3, 10], [4, 12]]
      temperature: 0.05
      straight_through: true
      trainable: true
