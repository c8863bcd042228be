# @package _global_
# The settings of every pretrained EEG encoder; see szdl.models.families.pretrained.Pretrained.
defaults:
  - /parts/neural@model
  - _self_

trainer:
  max_epochs: 20
  precision: 32-true
model:
  _target_: szdl.models.families.pretrained.Pretrained
  frozen: true # true trains only the last layer; false fine-tunes the encoder, at learning_rate
  head_learning_rate: 1.0e-3
  weight_decay: 0.05
  schedule: cosine
  batch_size: 32
  network:
    _target_: szdl.models.networks.encoders.Encoder
    options: {}
