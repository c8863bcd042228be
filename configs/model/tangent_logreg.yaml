# @package _global_
defaults:
  - /parts/features@model
  - _self_
  - override /classifier: logistic_tuned

model:
  name: tangent_logreg
  pool: true
  features:
    covariance:
      _target_: szdl.frontends.BandCovariance
      fmax: ${fmax}
