defaults:
  - /parts/preprocessing@_here_
  - _self_

name: semmelweis
_target_: szdl.data.cohorts.semmelweis.Semmelweis
root: null
url: https://raw.githubusercontent.com/samuelracz/schizophrenia_BLP_dynamics/74fce677ae5c1a111ca256c683c72325893b594e/data_ec_mara_avg_256Hz_mat
verify: true
labels: null # a table with the column of design.target, if none lies beside the files
