# @package _global_
defaults:
  - /parts/neural@model
  - _self_

trainer:
  max_epochs: 12
  precision: 32-true
model:
  name: compact_cnn
  learning_rate: 1.0e-3
  weight_decay: 0.05
  schedule: cosine
  batch_size: 32
  class_weights: true
  augmentation:
    time_shift: 0.5
  network:
    _target_: szdl.models.networks.compact.CompactCNN
    n_filters: 48
    width: 16
    seconds: 0.5
    fmin: 1
    fmax: ${fmax}
    dropout: 0.5
