# @package _global_
# The settings of the invariant time-frequency networks; see szdl.models.families.bags.BagNetwork.
trainer:
  max_epochs: 40
  precision: 32-true
model:
  _target_: szdl.models.families.bags.BagNetwork
  bag_seconds: 30
  learning_rate: 0.01
  weight_decay: 0.05
  label_smoothing: 0.1
  batch_size: 16 # in subjects
  validation: false # true scores validation subjects after each epoch
  frontend:
    _target_: szdl.frontends.bag_images.BagImages
    fmax: ${fmax}
  network:
    _target_: szdl.models.networks.bag_net.BagNet
    n_filters: 8
  trainer: ${trainer}
