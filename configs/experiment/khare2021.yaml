# @package _global_
# Khare, Bajaj and Acharya (2021): time-frequency images into CNNs. The protocol leaks.
defaults:
  - override /data: kaggle
  - override /cv: segment
  - override /model: spwvd_cnn
  - _self_

cv:
  rebalance: false # as in the paper

published:
  experiment: khare2021 # szdl/jobs/papers holds its tables
  paper: Khare et al. (2021)
  data: kaggle
  protocol: 10 folds over trials
  tables:
    - when: {data.conditions: 1}
      by: [model.name]
      accuracy:
        stft_alexnet: 78.40
        cwt_alexnet: 90.28
        spwvd_alexnet: 93.33
        stft_vgg16: 78.56
        cwt_vgg16: 89.20
        spwvd_vgg16: 93.09
        stft_resnet50: 79.18
        cwt_resnet50: 90.19
        spwvd_resnet50: 93.34
        stft_cnn: 79.17
        cwt_cnn: 90.64
        spwvd_cnn: 93.36
    - when: {data.conditions: 2}
      by: [model.name]
      accuracy:
        stft_alexnet: 50.53
        cwt_alexnet: 57.67
        spwvd_alexnet: 61.31
        stft_vgg16: 51.03
        cwt_vgg16: 58.29
        spwvd_vgg16: 60.53
        stft_resnet50: 52.53
        cwt_resnet50: 59.40
        spwvd_resnet50: 61.19
        stft_cnn: 51.97
        cwt_cnn: 58.82
        spwvd_cnn: 61.76
    - when: {data.conditions: 3}
      by: [model.name]
      accuracy:
        stft_alexnet: 52.13
        cwt_alexnet: 53.24
        spwvd_alexnet: 65.16
        stft_vgg16: 52.41
        cwt_vgg16: 52.39
        spwvd_vgg16: 65.67
        stft_resnet50: 51.88
        cwt_resnet50: 54.85
        spwvd_resnet50: 66.52
        stft_cnn: 51.49
        cwt_cnn: 54.63
        spwvd_cnn: 66.64
