# K-fold cross-validation over segments, as in the papers. It leaks, because each subject has segments in both
# the training and the test set.
defaults:
  - /parts/protocol@_here_
  - _self_

name: segment
