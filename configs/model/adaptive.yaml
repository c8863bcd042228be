# Averages over hypotheses about the effect: diffuse, in one block of features, in one region, or in a few features.
_target_: szdl.models.families.adaptive.Adaptive
name: ${if:${.per_site},adaptive_per_site,adaptive}
fmax: ${fmax}
per_site: false # true standardises the features within each site, without using its labels
balance_sites: false # true weights the groups equally within each site, so that recognising the site does not help
