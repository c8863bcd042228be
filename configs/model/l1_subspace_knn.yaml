# @package _global_
defaults:
  - /parts/features@model
  - _self_
  - override /classifier: subspace_knn

model:
  name: l1_subspace_knn
  features:
    l1:
      _target_: szdl.frontends.WaveletL1
      levels: 6
      wavelet: db6
