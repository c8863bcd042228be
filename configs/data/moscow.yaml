defaults:
  - /parts/preprocessing@_here_
  - _self_

name: moscow
_target_: szdl.data.cohorts.moscow.Moscow
root: null
url: https://ndownloader.figshare.com/files/33928037
verify: true
