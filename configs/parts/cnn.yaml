network:
  _target_: szdl.models.networks.cnn.FourLayerCNN
  batch_norm: true
  dropout: 0.5
