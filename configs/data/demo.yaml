# Simulated EEG, for trying szdl without any files.
defaults:
  - /parts/preprocessing@_here_
  - _self_

name: demo
_target_: szdl.data.cohorts.demo.Demo
subjects: 20
seconds: 20
rate: 128
montage: [F3, Fz, F4, C3, Cz, C4, O1, O2]
effect: 1
effect_frequency: 6
effect_channels: [Fz, Cz]
common_noise: 0
fingerprint: 1
gain: 1
seed: 0
