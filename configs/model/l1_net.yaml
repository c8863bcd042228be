# @package _global_
defaults:
  - /parts/feature_net@model
  - _self_

trainer:
  max_epochs: 10
  precision: 32-true
model:
  name: l1_net
  network:
    log: true
    features:
      _target_: szdl.frontends.WaveletL1
      levels: 6
      wavelet: db6
      temperature: 0.001
      trainable: true
