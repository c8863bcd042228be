# The settings of every classifier; see szdl.models.estimators.presets.Classifier.
_target_: szdl.models.estimators.presets.Classifier
params: {} # the estimator's arguments, as in +classifier.params.C=0.1
tune: null # bayes or grid tunes them by cross-validation within the training subjects
trials: 30
inner_folds: 5
