# Tracks runs in Weights & Biases if you are logged in. The other loggers inherit these settings.
name: auto
project: null # null: WANDB_PROJECT, or else szdl
entity: null # null: WANDB_ENTITY, or else your default entity
group: null # null: WANDB_RUN_GROUP, or else one group for each configuration
tags: null # null: WANDB_TAGS
share_predictions: false # true also uploads each subject's ID and predicted probability
