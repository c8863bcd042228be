defaults:
  - /parts/neural@_here_
  - /parts/stft@_here_
  - /parts/backbone@_here_
  - _self_

name: stft_resnet50
network:
  architecture: resnet50
frontend:
  size: 224
