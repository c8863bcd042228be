# @package _global_
# A network whose features equal those of slbp_logitboost before training.
# The forward pass is exact, and the gradient is that of a smooth approximation.
defaults:
  - /parts/feature_net@model
  - _self_

trainer:
  max_epochs: 5
  precision: 32-true
model:
  name: slbp_net_exact
  network:
    learn_filters: true
    features:
      _target_: szdl.frontends.SLBP
      neighbours: 4
      tolerance: 0.005
      temperature: 0.05
      straight_through: true
      trainable: true
