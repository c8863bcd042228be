# The settings that data=folder and data=bids share; see szdl.data.cohorts.folder.Folder.
root: ??? # the folder of the recordings
study: null # a file of data.* and design.* settings; null: szdl.yaml in the folder, if there is one; none: no file
files: null # a template of the recordings' paths, such as "{group}/{task}_{subject}.edf"
missing: null # the tables' codes for a missing value, such as [999, -9], or {age: [999]} for one column
strict: false # true refuses to guess subjects or labels
labels: null # the table of diagnoses; null: szdl looks for one
subject_column: null # the table's column of subject IDs
label_column: null # the table's column of diagnoses
controls: [] # the diagnoses or folder names that mean a control
patients: [] # the diagnoses or folder names that mean a patient
ignore_groups: [] # the groups to exclude
exclude: [] # the subjects or files to exclude
unit: null # V, mV or uV, if the files state none or a wrong one
encoding: null # the character encoding of text files that are not Unicode
date_order: null # dmy, mdy or ymd, if the table's dates are ambiguous
keep_constant: false # true keeps periods in which every channel is constant; false excludes them as padding
