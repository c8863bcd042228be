# Spectrograms from the short-time Fourier transform (STFT).
defaults:
  - image@_here_
  - _self_

frontend:
  transform:
    _target_: szdl.frontends.Spectrogram
    seconds: 0.5
    overlap: 0
    fmin: 0
    fmax: ${fmax}
