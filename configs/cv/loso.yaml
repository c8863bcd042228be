# Leave-one-subject-out cross-validation.
defaults:
  - /parts/protocol@_here_
  - _self_

name: loso
