# @package _global_
# CBraMod as its authors use it for classification: without the layer that reconstructs the signal.
defaults:
  - cbramod
  - _self_

model:
  name: cbramod_encoder
  network:
    reconstruction_head: false
