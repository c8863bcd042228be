# The averaged event-related potentials of Kaggle's button-press and tone task.
defaults:
  - /parts/preprocessing@_here_
  - /parts/public_data@_here_
  - _self_

name: kaggle_erp
_target_: szdl.data.cohorts.kaggle_erp.KaggleErp
root: null # a local copy of the files; null: download them
conditions: [1, 2, 3] # 1: button press and tone, 2: tone alone, 3: button press alone
verify: true # compare the files with their published checksums
sfreq: 256
segment_seconds: null # null: each average is one segment
