# What every classifier shares; see szdl.models.estimators.presets.Classifier.
_target_: szdl.models.classifier.Classifier
params: {} # as in +classifier.params.C=0.1
tune: null # bayes or grid, on inner subjects
trials: 30
inner_folds: 5
