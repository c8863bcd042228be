# @package _global_
defaults:
  - /parts/features@model
  - /parts/fused@model.features
  - _self_
  - override /classifier: logistic_tuned

model:
  name: fusion
  pool: true
