# A folder of your own recordings. data.root is required.
defaults:
  - /parts/preprocessing@_here_
  - /parts/own_data@_here_
  - _self_

name: folder
_target_: szdl.data.cohorts.folder.Folder
subject_from: auto # where a file's subject ID is: auto, stem, folder, path or a regular expression
rate: null # the sampling rate in Hz, for arrays and text files that state none
columns: null # the channel names, for arrays that have none
variable: null # the array of a MATLAB file that holds the signal
time_column: null # the column of a text file that holds the time; none if there is no such column
