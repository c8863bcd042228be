# Fits four feature models, and combines them or selects one by cross-validation within the training subjects.
defaults:
  - /parts/candidate@candidates.fusion
  - /parts/candidate@candidates.covariance
  - /parts/candidate@candidates.spectrum
  - /parts/candidate@candidates.patterns
  - /parts/fused@candidates.fusion.features
  - _self_

name: auto
_target_: szdl.models.families.auto.Auto
combine: stack # stack combines the candidates; best selects one
inner_folds: 5
candidates:
  covariance:
    features:
      covariance: ${model.candidates.fusion.features.covariance}
  spectrum:
    features:
      spectrum: ${model.candidates.fusion.features.spectrum}
  patterns:
    features:
      patterns: ${model.candidates.fusion.features.patterns}
