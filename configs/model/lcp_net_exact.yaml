# @package _global_
# Before training, its features are those of lcp_knn. Only their gradient is smooth.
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
    features: # The paper's size, which is for a GPU.
      _target_: szdl.frontends.SpectrogramLCP
      window: 10
      n_fft: 256
      circles: [[2, 8], [3, 10], [4, 12]]
      temperature: 0.05
      straight_through: true
      trainable: true
