_target_: szdl.models.families.invariant.Invariant
name: ${if:${.per_site},portable_per_site,portable}
fmax: ${fmax}
blocks: [mean_spectrum]
any_montage: true # cohorts and new files may have different channels
per_site: false # true standardises the features within each site, without using its labels
