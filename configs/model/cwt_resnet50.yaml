defaults:
  - /parts/neural@_here_
  - /parts/cwt@_here_
  - /parts/backbone@_here_
  - _self_

name: cwt_resnet50
network:
  architecture: resnet50
frontend:
  size: 224
