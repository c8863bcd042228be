# @package _global_
defaults:
  - /parts/bags
  - _self_

model:
  name: spwvd_invariant
  frontend:
    transform:
      _target_: szdl.frontends.SPWVD
      fmin: 1
      time_window: 101 # in samples at 100 Hz
      lag_window: 101
