_target_: szdl.frontends.SampleEntropy
m: 2
r: 0.2
