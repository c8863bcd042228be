_target_: szdl.frontends.ApproximateEntropy
m: 2
r: 0.001 # the thesis's value; 0.2 is the usual one
