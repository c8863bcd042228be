# One candidate of model=auto. Its C is fixed, because tuning it would need a third level of cross-validation.
_target_: szdl.models.families.features.FeatureModel
pool: true
classifier:
  _target_: szdl.models.estimators.presets.Classifier
  name: logistic
  params:
    C: 0.1
