defaults:
  - /parts/features@_here_
  - _self_
  - override /classifier: logitboost

name: slbp_logitboost
pool: true # the paper has one histogram for each recording
features:
  slbp:
    _target_: szdl.frontends.SLBP
    neighbours: 4
selection:
  method: cfs
