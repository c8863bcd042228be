defaults:
  - logistic
  - _self_

tune: grid
trials: 6
