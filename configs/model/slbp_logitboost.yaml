# @package _global_
defaults:
  - /parts/features@model
  - _self_
  - override /classifier: logitboost

model:
  name: slbp_logitboost
  pool: true # the paper has one histogram for each recording
  features:
    slbp:
      _target_: szdl.frontends.SLBP
      neighbours: 4
      tolerance: 0.005 # in standard deviations; smaller than Moscow's quantisation step, so the counts there are the paper's
  selection:
    method: cfs
