# What every feature model shares; see szdl.models.families.features.FeatureModel.
_target_: szdl.models.features.FeatureModel
classifier: ${classifier}
pool: false # true: one row for each recording
selection:
  _target_: szdl.models.selection.Selection
  method: null # ttest, anova, kruskal or cfs
  k: null
  alpha: 0.05
  subjects: train
