defaults:
  - invariant
  - _self_

name: ${if:${.per_site},invariant_balanced_per_site,invariant_balanced}
balance_sites: true # each site's groups weigh alike in training, so that telling sites apart gains nothing
