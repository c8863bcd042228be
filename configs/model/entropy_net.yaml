# @package _global_
defaults:
  - /parts/feature_net@model
  - _self_

trainer:
  max_epochs: 5
  precision: 32-true
model:
  name: entropy_net
  network:
    n_filters: 4
    features:
      # The differentiable entropy compares all pairs of samples, so it uses short windows and fewer modes.
      _target_: szdl.frontends.MultiscaleEntropy
      direction: coarse_to_fine
      window: 32
      decomposition:
        _target_: szdl.frontends.MVMD
        n_modes: 4
        alpha: 200
        max_sweeps: 5
        trainable: true
      entropy:
        _target_: szdl.frontends.SampleEntropy
        m: 2
        r: 0.2
        temperature: 0.1
        trainable: true
