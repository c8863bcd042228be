# The settings of every cross-validation protocol; see szdl.evaluation.runs.splits.Protocol.
folds: 10
repeats: 1 # repeat the cross-validation with new random splits
fold: null # train only this fold, counted from 0; null: all
jobs: 1 # the number of folds that are fitted in parallel, on the visible GPUs or on the CPU cores
test_fraction: null # the share of the data that a hold-out tests on
balance: false # drop random segments until the classes have the same size
inner_folds: null # also score each training set by cross-validation with this many folds
rebalance: true # with sites or loso, every fold trains on the same number of subjects of each site and group
