# @package _global_
defaults:
  - /parts/feature_net@model
  - _self_

trainer:
  max_epochs: 5
  precision: 32-true
model:
  name: slbp_net
  network:
    n_filters: 8
    features:
      _target_: szdl.frontends.SLBP
      neighbours: 4
      temperature: 0.05
      trainable: true
