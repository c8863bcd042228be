_target_: szdl.frontends.RenyiEntropy
order: 2
bins: null # null: as many bins as there are samples
