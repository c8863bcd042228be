# A hyperparameter search with Optuna, which maximises the score within the training subjects.
_target_: hydra_plugins.szdl_optuna.OptunaSweeper
n_trials: 30
n_jobs: 1
seed: 0
