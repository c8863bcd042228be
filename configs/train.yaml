# The top of every configuration. Each entry of defaults chooses a file from the folder of that name.
defaults:
  - _self_
  - data: demo
  - data@test_data: null
  - cv: subject
  - trainer: default
  - logger: auto
  - classifier: null
  - entropy: null
  - model: spwvd_cnn
  - experiment: null
  - debug: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0 # seeds the splits and the models
fmax: 45 # the highest frequency in Hz, for the image models, compact_cnn, tangent_logreg, fusion and auto
network: null # replaces the model's network: timm:resnet18.a1_in1k, torchvision:efficientnet_b0 or mynet.MyNet
output_dir: null # the run's folder; null: runs/<data>-<model>-<cv>-<digest of the settings>
calibration: null # sigmoid calibrates the probabilities by cross-validation within the training subjects
tune: null # settings to choose within each fold, as in tune.model.learning_rate=[1e-4,1e-3]; see docs/tuning.md
start_from: null # the folder of an earlier run, whose weights initialise the network
start_overlap: refuse # allow accepts test subjects whom that run was trained on, and marks this run as leaking

design:
  together: [] # columns of the table; subjects with the same value always share a fold
  families: true # also keep subjects together by columns such as family_id and pair
  site: auto # the column that names each subject's site; null ignores sites
  adjust: [] # covariates, such as [age]; the primary metric compares subjects with similar values
  groups: null # the groups to classify, such as [C,A,F]; null: controls and patients
  target: null # a numeric column to predict by regression
  namesakes: auto # whether subjects with the same ID in two cohorts are one person: same, different, or auto (by signal)

hydra:
  # szdl writes the run's folder itself, so Hydra needs no output folder.
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${if:${output_dir},${output_dir},runs}
    subdir: .
  job:
    name: szdl
    chdir: false
  help:
    app_name: szdl train
    template: |
      usage: szdl train [-m] [--config-dir DIR] [--cfg job] [key=value ...]

      Train and cross-validate a model, for example: szdl train model=spwvd_cnn data=moscow cv.folds=5

      -m                run a sweep, with one job for each value of a list (model=a,b) or range ('cv.fold=range(10)')
      --config-dir DIR  also look for config files in DIR
      --cfg job         print the configuration and stop

      == Config groups (choose an option with group=option) ==

      $APP_CONFIG_GROUPS
      == Settings (change one with key.subkey=value) ==

      $CONFIG
