# What every network shares; see szdl.models.families.neural.NeuralModel. The values are Khare et al.'s recipe.
_target_: szdl.models.neural.NeuralModel
learning_rate: 1.0e-4
weight_decay: 0
schedule: constant
batch_size: 50
class_weights: false
patience: null # epochs without progress on inner subjects
validation_fraction: 0.2
compile: false
label_smoothing: 0
optimizer: null # AdamW; or such as {_target_: torch.optim.SGD, momentum: 0.9}
scheduler: null # in place of schedule, such as {_target_: torch.optim.lr_scheduler.StepLR, step_size: 2}
loss: null # cross-entropy; or such as {_target_: torch.nn.MultiMarginLoss}
augmentation:
  _target_: szdl.data.augmentation.Augmentation
  time_shift: 0
  channel_dropout: 0
  time_mask: 0
  frequency_mask: 0
  stripes: null # a number: that many of each mask, drawn for each channel by torchaudio
trainer: ${trainer}
