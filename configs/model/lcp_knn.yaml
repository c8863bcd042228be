# @package _global_
defaults:
  - /parts/features@model
  - _self_
  - override /classifier: knn5

model:
  name: lcp_knn
  features:
    lcp:
      _target_: szdl.frontends.SpectrogramLCP
      window: 10
      n_fft: 256
      circles: [[2, 8], [3, 10], [4, 12]]
  selection:
    method: ttest
