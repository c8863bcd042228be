defaults:
  - /parts/features@_here_
  - _self_
  - override /classifier: logistic_tuned

name: tangent_logreg
pool: true
features:
  covariance:
    _target_: szdl.frontends.BandCovariance
    fmax: ${fmax}
