defaults:
  - /parts/neural@_here_
  - /parts/spwvd@_here_
  - /parts/backbone@_here_
  - _self_

name: spwvd_resnet50
network:
  architecture: resnet50
frontend:
  size: 224
