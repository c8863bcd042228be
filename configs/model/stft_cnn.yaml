defaults:
  - /parts/neural@_here_
  - /parts/stft@_here_
  - /parts/cnn@_here_
  - _self_

name: stft_cnn
