"""Cross-validate and audit a pyRiemann pipeline with szdl. This needs `pip install pyriemann`."""

import matplotlib.pyplot as plt
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import szdl

pipeline = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
run = szdl.train(pipeline, szdl.load("demo"), "cv.folds=2", "data.highpass=4", "data.lowpass=8")
audit = run.audit(permutations=19)
print(run.headline, audit, sep="\n\n")

figure, axes = plt.subplots(layout="constrained")
axes.hist(audit["chance"]["null_auc"], color="grey", label="Refitted on permuted diagnoses")
axes.axvline(run.headline.value, label="True diagnoses")
axes.set(xlabel="AUC on new subjects", ylabel="Permutations", title="Simulated data")
axes.legend()
figure.savefig("audit_a_pipeline.png")
