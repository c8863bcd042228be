# The settings of every neural network; see szdl.models.families.neural.NeuralModel.
# The values are those of Khare et al. (2021).
_target_: szdl.models.families.neural.NeuralModel
learning_rate: 1.0e-4
weight_decay: 0
schedule: constant
batch_size: 50
class_weights: false
patience: null # stop early after this many epochs without improvement on the validation subjects
validation: false # true scores validation subjects after each epoch
validation_fraction: 0.2
compile: false
label_smoothing: 0
optimizer: null # null: AdamW; or for example {_target_: torch.optim.SGD, momentum: 0.9}
scheduler: null # replaces schedule, for example {_target_: torch.optim.lr_scheduler.StepLR, step_size: 2}
loss: null # null: cross-entropy; or for example {_target_: torch.nn.MultiMarginLoss}
augmentation:
  _target_: szdl.data.augmentation.Augmentation
  time_shift: 0
  channel_dropout: 0
  time_mask: 0
  frequency_mask: 0
  stripes: null # the number of masks of each kind, which torchaudio then draws for each channel
  mixup: 0 # the parameter of the beta distribution, such as 0.4
  cutmix: 0 # likewise, such as 1
  noise: 0 # as a fraction of each channel's standard deviation
  gain: 0 # the largest relative change of the amplitude
  frequency_shift: 0 # in Hz
  phase_surrogate: 0 # a probability
  segment_mixing: 0 # a probability
  transforms: [] # further transforms of the signal, such as [{_target_: mine.Flip}]
trainer: ${trainer}
