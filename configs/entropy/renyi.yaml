_target_: szdl.frontends.RenyiEntropy
order: 2
bins: null # as many as there are samples
