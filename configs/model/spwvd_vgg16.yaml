defaults:
  - /parts/neural@_here_
  - /parts/spwvd@_here_
  - /parts/backbone@_here_
  - _self_

name: spwvd_vgg16
network:
  architecture: vgg16
frontend:
  size: 224
