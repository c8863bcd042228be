# @package _global_
# Khare, Bajaj and Acharya (2021): CNNs on time-frequency images.
# Its cross-validation over segments leaks. Add cv=subject for a score on unseen subjects.
defaults:
  - override /data: kaggle
  - override /cv: segment
  - override /model: spwvd_cnn
  - _self_

cv:
  rebalance: false # as in the paper

published:
  experiment: khare2021 # szdl/jobs/papers/khare2021.yaml holds all of its tables
  paper: Khare et al. (2021)
  data: kaggle
  protocol: 10 folds over trials
  # Accuracies in per cent. ${paper_accuracy:PAPER,TABLE,LABELS} reads each from that file.
  tables:
    - when: {data.conditions: 1}
      by: [model.name]
      accuracy:
        stft_alexnet: ${paper_accuracy:khare2021,networks,1,alexnet,stft}
        cwt_alexnet: ${paper_accuracy:khare2021,networks,1,alexnet,cwt}
        spwvd_alexnet: ${paper_accuracy:khare2021,networks,1,alexnet,spwvd}
        stft_vgg16: ${paper_accuracy:khare2021,networks,1,vgg16,stft}
        cwt_vgg16: ${paper_accuracy:khare2021,networks,1,vgg16,cwt}
        spwvd_vgg16: ${paper_accuracy:khare2021,networks,1,vgg16,spwvd}
        stft_resnet50: ${paper_accuracy:khare2021,networks,1,resnet50,stft}
        cwt_resnet50: ${paper_accuracy:khare2021,networks,1,resnet50,cwt}
        spwvd_resnet50: ${paper_accuracy:khare2021,networks,1,resnet50,spwvd}
        stft_cnn: ${paper_accuracy:khare2021,networks,1,cnn,stft}
        cwt_cnn: ${paper_accuracy:khare2021,networks,1,cnn,cwt}
        spwvd_cnn: ${paper_accuracy:khare2021,networks,1,cnn,spwvd}
    - when: {data.conditions: 2}
      by: [model.name]
      accuracy:
        stft_alexnet: ${paper_accuracy:khare2021,networks,2,alexnet,stft}
        cwt_alexnet: ${paper_accuracy:khare2021,networks,2,alexnet,cwt}
        spwvd_alexnet: ${paper_accuracy:khare2021,networks,2,alexnet,spwvd}
        stft_vgg16: ${paper_accuracy:khare2021,networks,2,vgg16,stft}
        cwt_vgg16: ${paper_accuracy:khare2021,networks,2,vgg16,cwt}
        spwvd_vgg16: ${paper_accuracy:khare2021,networks,2,vgg16,spwvd}
        stft_resnet50: ${paper_accuracy:khare2021,networks,2,resnet50,stft}
        cwt_resnet50: ${paper_accuracy:khare2021,networks,2,resnet50,cwt}
        spwvd_resnet50: ${paper_accuracy:khare2021,networks,2,resnet50,spwvd}
        stft_cnn: ${paper_accuracy:khare2021,networks,2,cnn,stft}
        cwt_cnn: ${paper_accuracy:khare2021,networks,2,cnn,cwt}
        spwvd_cnn: ${paper_accuracy:khare2021,networks,2,cnn,spwvd}
    - when: {data.conditions: 3}
      by: [model.name]
      accuracy:
        stft_alexnet: ${paper_accuracy:khare2021,networks,3,alexnet,stft}
        cwt_alexnet: ${paper_accuracy:khare2021,networks,3,alexnet,cwt}
        spwvd_alexnet: ${paper_accuracy:khare2021,networks,3,alexnet,spwvd}
        stft_vgg16: ${paper_accuracy:khare2021,networks,3,vgg16,stft}
        cwt_vgg16: ${paper_accuracy:khare2021,networks,3,vgg16,cwt}
        spwvd_vgg16: ${paper_accuracy:khare2021,networks,3,vgg16,spwvd}
        stft_resnet50: ${paper_accuracy:khare2021,networks,3,resnet50,stft}
        cwt_resnet50: ${paper_accuracy:khare2021,networks,3,resnet50,cwt}
        spwvd_resnet50: ${paper_accuracy:khare2021,networks,3,resnet50,spwvd}
        stft_cnn: ${paper_accuracy:khare2021,networks,3,cnn,stft}
        cwt_cnn: ${paper_accuracy:khare2021,networks,3,cnn,cwt}
        spwvd_cnn: ${paper_accuracy:khare2021,networks,3,cnn,spwvd}
