# The settings that the public cohorts share; see szdl.data.cohorts.public.PublicDataset.
study: null # a file of data.* and design.* settings; null: szdl.yaml in data.root, if there is one; none: no file
exclude: [] # the subjects or files to exclude
labels: null # a table whose columns become covariates, for design.adjust or design.target
subject_column: null # the table's column of subject IDs
encoding: null # the table's character encoding, if it is not Unicode
date_order: null # dmy, mdy or ymd, if the table's dates are ambiguous
missing: null # the table's codes for a missing value, such as [999, -9], or {age: [999]} for one column
