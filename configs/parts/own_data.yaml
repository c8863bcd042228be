# What folder and bids share; see szdl.data.cohorts.folder.Folder.
root: ???
labels: null
subject_column: null
label_column: null
controls: []
patients: []
ignore_groups: []
exclude: []
unit: null
encoding: null
