frontend:
  _target_: szdl.frontends.Image
  size: 227
  compress: log
  scaling: train
  planes: channels
  colour: null
