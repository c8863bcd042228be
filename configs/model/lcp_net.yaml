# @package _global_
defaults:
  - /parts/feature_net@model
  - _self_

trainer:
  max_epochs: 5
  precision: 32-true
model:
  name: lcp_net
  network:
    n_filters: 4
    log: true
    features:
      # Smaller than in Koh et al.'s paper, whose three circles on images of 129 rows cost about 50 times as much.
      _target_: szdl.frontends.SpectrogramLCP
      window: 10
      n_fft: 20
      circles: [[2, 8]]
      temperature: 0.05
      trainable: true
