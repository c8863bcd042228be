# The baseline: a random forest on band powers.
_target_: szdl.models.families.forest.BandForest
name: band_forest
fmax: ${fmax}
trees: 200
