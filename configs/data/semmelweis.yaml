# The Semmelweis cohort: resting-state EEG of 30 patients and 31 controls.
defaults:
  - /parts/preprocessing@_here_
  - /parts/public_data@_here_
  - _self_

name: semmelweis
_target_: szdl.data.cohorts.semmelweis.Semmelweis
root: null # a local copy of the files; null: download them
url: https://raw.githubusercontent.com/samuelracz/schizophrenia_BLP_dynamics/74fce677ae5c1a111ca256c683c72325893b594e/data_ec_mara_avg_256Hz_mat
verify: true # compare the files with their published checksums
