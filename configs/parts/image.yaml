# Turns the output of a time-frequency transform into images for a CNN.
frontend:
  _target_: szdl.frontends.Image
  size: 227
  compress: log
  scaling: train
  planes: channels
  colour: null
