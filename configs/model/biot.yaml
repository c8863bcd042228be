# @package _global_
defaults:
  - /parts/encoder
  - _self_

model:
  name: biot
  network:
    architecture: BIOT
    weights: braindecode/biot-pretrained-six-datasets-18chs # a Hugging Face name, or a local folder
