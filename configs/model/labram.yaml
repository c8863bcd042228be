# @package _global_
defaults:
  - /parts/encoder
  - _self_

model:
  name: labram
  network:
    architecture: Labram
    weights: braindecode/labram-pretrained # a Hugging Face name, or a local folder
