defaults:
  - /parts/neural@_here_
  - /parts/cwt@_here_
  - /parts/cnn@_here_
  - _self_

name: cwt_cnn
