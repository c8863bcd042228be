# What every protocol shares; see szdl.evaluation.splits.Protocol.
folds: 10
repeats: 1
fold: null # run this fold alone
test_fraction: null
balance: false
inner_folds: null
