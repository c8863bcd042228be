_target_: szdl.frontends.PermutationEntropy
order: 2
delay: 1
