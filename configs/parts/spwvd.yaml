# Images of the smoothed pseudo Wigner-Ville distribution (SPWVD).
defaults:
  - image@_here_
  - _self_

frontend:
  compress: asinh
  transform:
    _target_: szdl.frontends.SPWVD
    time_window: 31
    lag_window: 31
    fmin: 0
    fmax: ${fmax}
    n_freqs: 64 # 16 distinct lags give no finer resolution; the image is resized afterwards
    n_times: 227
