# The Moscow cohort: resting-state EEG of 45 patients and 39 controls.
defaults:
  - /parts/preprocessing@_here_
  - /parts/public_data@_here_
  - _self_

name: moscow
_target_: szdl.data.cohorts.moscow.Moscow
root: null # a local copy of the files; null: download them
url: https://ndownloader.figshare.com/files/33928037
verify: true # compare the files with their published checksums
