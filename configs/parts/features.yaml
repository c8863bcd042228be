# The settings of every model that fits a classifier to fixed features; see szdl.models.families.features.FeatureModel.
_target_: szdl.models.families.features.FeatureModel
classifier: ${classifier}
pool: false # true pools the features of a recording's segments into one row
selection:
  _target_: szdl.models.estimators.selection.Selection
  method: null # feature selection: ttest, anova, kruskal or cfs
  k: null
  alpha: 0.05
  subjects: train # select on the training subjects; all also uses the test subjects, which leaks
