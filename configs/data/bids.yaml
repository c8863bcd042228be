# A study of your own in the BIDS layout. data.root is required.
defaults:
  - /parts/preprocessing@_here_
  - /parts/own_data@_here_
  - _self_

name: bids
_target_: szdl.data.cohorts.bids.Bids
task: null # use only this BIDS task
session: null # use only this BIDS session
