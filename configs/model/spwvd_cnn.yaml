defaults:
  - /parts/neural@_here_
  - /parts/spwvd@_here_
  - /parts/cnn@_here_
  - _self_

name: spwvd_cnn
