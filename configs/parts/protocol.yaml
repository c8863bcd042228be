# What every protocol shares; see szdl.evaluation.runs.splits.Protocol.
folds: 10
repeats: 1
fold: null # run this fold alone
jobs: 1 # folds side by side, over the visible GPUs or the cores
test_fraction: null
balance: false
inner_folds: null
rebalance: true # with sites or loso, every fold trains on equally many subjects of each site and group
