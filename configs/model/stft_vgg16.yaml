defaults:
  - /parts/neural@_here_
  - /parts/stft@_here_
  - /parts/backbone@_here_
  - _self_

name: stft_vgg16
network:
  architecture: vgg16
frontend:
  size: 224
