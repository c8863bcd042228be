# The three sets of features of model=fusion and model=auto.
covariance:
  _target_: szdl.frontends.BandCovariance
  fmax: ${fmax}
spectrum:
  _target_: szdl.frontends.LogSpectrum
  fmax: ${fmax}
patterns:
  _target_: szdl.frontends.Chain
  steps:
    - _target_: szdl.frontends.LowPass
      fmax: ${fmax}
    - _target_: szdl.frontends.SLBP
