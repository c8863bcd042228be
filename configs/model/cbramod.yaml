# @package _global_
defaults:
  - /parts/encoder
  - _self_

model:
  name: cbramod
  network:
    architecture: CBraMod
    weights: braindecode/cbramod-pretrained # or a folder
