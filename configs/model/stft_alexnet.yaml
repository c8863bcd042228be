defaults:
  - /parts/neural@_here_
  - /parts/stft@_here_
  - /parts/backbone@_here_
  - _self_

name: stft_alexnet
network:
  architecture: alexnet
