# @package _global_
# The four layers of spwvd_cnn, on SPWVD images that are free of gain, reference and offset.
defaults:
  - /parts/neural@model
  - /parts/cnn@model
  - _self_

trainer:
  max_epochs: 10
  precision: 32-true
model:
  name: spwvd_cnn_robust
  learning_rate: 1.0e-3
  weight_decay: 0.05
  schedule: cosine
  batch_size: 32
  class_weights: true
  label_smoothing: 0.1
  augmentation:
    mixup: 0.4
    time_mask: 0.25
  frontend:
    _target_: szdl.frontends.robust_image.RobustImage
    fmax: ${fmax}
    size: null
    scaling: train
    whiten: true
    center: true
    transform:
      _target_: szdl.frontends.SPWVD
      time_window: 101 # in samples at 100 Hz
      lag_window: 101 # separates peaks that are about 1 Hz apart
      fmin: 1
      n_freqs: 64
      n_times: 24
