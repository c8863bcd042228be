# One stratified split into training and test subjects.
defaults:
  - /parts/protocol@_here_
  - _self_

name: holdout
test_fraction: 0.2
