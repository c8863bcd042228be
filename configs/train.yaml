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
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
fmax: 45 # Hz; the top of the band for the image models, compact_cnn, tangent_logreg, fusion and auto
output_dir: null # null: runs/<data>-<model>-<cv>-<digest of the settings>
calibration: null # or sigmoid, fitted on inner subjects
start_from: null # an earlier run's folder, whose weights the network starts from
start_overlap: refuse # or allow test subjects that it was trained on, which marks the run as leaking

design:
  together: [] # columns; subjects who share a value are never on both sides of a split
  families: true # do the same for columns such as family_id and pair
  site: auto # the column that names each subject's site; null ignores sites
  adjust: [] # columns; the headline compares subjects who are alike in them
  groups: null # the groups to tell apart, such as [C,A,F]
  target: null # a column of numbers to predict
  namesakes: auto # one name in two cohorts: the same person, a different one, or as the signals suggest

hydra:
  # szdl writes the run's folder itself, so Hydra gets none of its own.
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

      Cross-validate a model. With -m, lists (model=a,b) and ranges ('cv.fold=range(10)') make a sweep.

      == Choices (group=option) ==

      $APP_CONFIG_GROUPS
      == Settings (key.subkey=value) ==

      $CONFIG
