defaults:
  - /parts/preprocessing@_here_
  - /parts/own_data@_here_
  - _self_

name: bids
_target_: szdl.data.cohorts.bids.Bids
task: null
session: null
