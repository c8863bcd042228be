defaults:
  - /parts/preprocessing@_here_
  - _self_

name: warsaw
_target_: szdl.data.cohorts.warsaw.Warsaw
root: null
url: https://repod.icm.edu.pl/api/access/datafile
verify: true
keep_constant: true # the zeros that pad most files stay, as in the papers
segment_seconds: 25
labels: null # a table with the column of design.target, if none lies beside the files
