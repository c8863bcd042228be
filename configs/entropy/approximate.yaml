_target_: szdl.frontends.ApproximateEntropy
m: 2
r: 0.001 # the value in Yadav's thesis; 0.2 is more common
