# @package _global_
defaults:
  - /parts/encoder
  - _self_

model:
  name: cbramod
  network:
    architecture: CBraMod
    weights: braindecode/cbramod-pretrained # a Hugging Face name, or a local folder
