# A candidate of model=auto. Its C is fixed, since auto's inner folds already nest within the outer ones.
_target_: szdl.models.features.FeatureModel
pool: true
classifier:
  _target_: szdl.models.classifier.Classifier
  name: logistic
  params:
    C: 0.1
