defaults:
  - /parts/neural@_here_
  - /parts/cwt@_here_
  - /parts/backbone@_here_
  - _self_

name: cwt_vgg16
network:
  architecture: vgg16
frontend:
  size: 224
