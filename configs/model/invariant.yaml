_target_: szdl.models.families.invariant.Invariant
name: ${if:${.per_site},invariant_per_site,invariant}
fmax: ${fmax}
blocks: [spectrum, coupling, lag, comodulation, patterns]
per_site: false # true standardises the features within each site, without using its labels
