# Scalograms from the continuous wavelet transform (CWT).
defaults:
  - image@_here_
  - _self_

frontend:
  transform:
    _target_: szdl.frontends.CWT
    fmin: 1
    fmax: ${fmax}
    n_freqs: 64
    n_times: 227
