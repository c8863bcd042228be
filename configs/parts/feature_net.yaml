# The settings of the networks that learn through a differentiable version of a feature.
defaults:
  - neural@_here_
  - _self_

learning_rate: 5.0e-3
weight_decay: 0.01
schedule: cosine
batch_size: 32
network:
  _target_: szdl.models.networks.feature_net.FeatureNet
  n_filters: null # the number of spatial filters; null: one for each channel
  dropout: 0.25
