defaults:
  - /parts/preprocessing@_here_
  - /parts/own_data@_here_
  - _self_

name: folder
_target_: szdl.data.cohorts.folder.Folder
subject_from: auto # stem, folder, path or a regular expression
rate: null # of CSV and NumPy files
columns: null # channel names of arrays that have none
