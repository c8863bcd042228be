# Leave-one-site-out cross-validation. The sites are the cohorts data, data2, ..., or the values of a column named site.
defaults:
  - /parts/protocol@_here_
  - _self_

name: site
