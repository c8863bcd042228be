# What every network shares; see szdl.models.neural.NeuralModel. The values are Khare et al.'s recipe.
_target_: szdl.models.neural.NeuralModel
learning_rate: 1.0e-4
weight_decay: 0
schedule: constant
batch_size: 50
class_weights: false
patience: null # epochs without progress on inner subjects
validation_fraction: 0.2
compile: false
augmentation:
  _target_: szdl.data.augmentation.Augmentation
  time_shift: 0
  channel_dropout: 0
  time_mask: 0
  frequency_mask: 0
trainer: ${trainer}
