# Distributed data parallel training, with one process for each GPU of this machine. On a CPU, add trainer.devices=2.
defaults:
  - default
  - _self_

devices: auto
strategy: ddp
