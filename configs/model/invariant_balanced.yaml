defaults:
  - invariant
  - _self_

name: ${if:${.per_site},invariant_balanced_per_site,invariant_balanced}
balance_sites: true # weight the groups equally within each site, so that recognising the site does not help
