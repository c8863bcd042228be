defaults:
  - /parts/protocol@_here_
  - _self_

name: loso
