defaults:
  - /parts/candidate@candidates.fusion
  - /parts/candidate@candidates.covariance
  - /parts/candidate@candidates.spectrum
  - /parts/candidate@candidates.patterns
  - /parts/fused@candidates.fusion.features
  - _self_

name: auto
_target_: szdl.models.auto.Auto
combine: stack # or best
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
