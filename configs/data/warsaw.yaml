# The Warsaw cohort: resting-state EEG of 14 patients and 14 controls.
defaults:
  - /parts/preprocessing@_here_
  - /parts/public_data@_here_
  - _self_

name: warsaw
_target_: szdl.data.cohorts.warsaw.Warsaw
root: null # a local copy of the files; null: download them
url: https://repod.icm.edu.pl/api/access/datafile
verify: true # compare the files with their published checksums
keep_constant: true # keep the zeros that pad most files, as the papers do
segment_seconds: 25
