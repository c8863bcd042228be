defaults:
  - /parts/features@_here_
  - /parts/fused@features
  - _self_
  - override /classifier: logistic_tuned

name: fusion
pool: true
