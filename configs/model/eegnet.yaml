# @package _global_
defaults:
  - /parts/neural@model
  - _self_

trainer:
  max_epochs: 15
  precision: 32-true
model:
  name: eegnet
  learning_rate: 3.0e-3
  schedule: cosine
  batch_size: 32
  network:
    _target_: szdl.models.networks.braindecode.Braindecode
    architecture: EEGNet # or any other model in braindecode.models
    options: {}
