# @package _global_
kaggle_conditions: [1, 2, 3] # the default of data.conditions for the Kaggle cohort
model:
  name: erp
  _target_: szdl.models.families.evoked.EvokedModel
  baseline_seconds: 0.2
  components: 30
