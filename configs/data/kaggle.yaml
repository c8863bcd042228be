# Single trials of Kaggle's button-press and tone task.
defaults:
  - /parts/preprocessing@_here_
  - /parts/public_data@_here_
  - _self_

name: kaggle
_target_: szdl.data.cohorts.kaggle.Kaggle
root: null # a local copy of the files; null: download them
# The conditions are 1 (button press and tone), 2 (tone alone) and 3 (button press alone). model=erp uses all three.
conditions: ${oc.select:kaggle_conditions,[1]}
drop_downloads: false # true saves space: keep only the channels in use, and delete each subject's download
channels: null # null: Fz FCz Cz FC3 FC4 C3 C4 CP3 CP4
sfreq: 256
segment_seconds: null # null: each trial is one segment
