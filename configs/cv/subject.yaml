# Stratified k-fold cross-validation over subjects. All segments of a subject are in one fold.
defaults:
  - /parts/protocol@_here_
  - _self_

name: subject
