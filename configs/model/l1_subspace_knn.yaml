defaults:
  - /parts/features@_here_
  - _self_
  - override /classifier: subspace_knn

name: l1_subspace_knn
features:
  l1:
    _target_: szdl.frontends.WaveletL1
    levels: 6
    wavelet: db6
