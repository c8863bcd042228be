"""Use szdl's classifier and features with scikit-learn, and plot the weights by channel and band."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import szdl

cohort = szdl.load("demo")
X, y, subjects = cohort.signals, cohort.labels, cohort.subjects  # X is (segment, channel, time).
folds = StratifiedGroupKFold(2)

classifier = szdl.EEGClassifier("invariant", sfreq=cohort.sfreq, channels=cohort.channels)
scores = cross_val_score(classifier, X, y, groups=subjects, cv=folds, params={"groups": subjects})
print(f"Accuracy on new subjects' segments: {scores.mean():.2f}")

features = szdl.EEGFeatures("l1", sfreq=cohort.sfreq, channels=cohort.channels)
pipeline = make_pipeline(features, StandardScaler(), LogisticRegression())
search = GridSearchCV(pipeline, {"logisticregression__C": [0.01, 1]}, cv=folds).fit(X, y, groups=subjects)

names = search.best_estimator_[0].get_feature_names_out()
weights = search.best_estimator_[-1].coef_[0]
largest = np.argsort(np.abs(weights))[-8:]
figure, axes = plt.subplots(layout="constrained")
axes.barh(names[largest], weights[largest])
axes.set(xlabel="Weight", title="The simulated effect is 6 Hz at Fz and Cz")
figure.savefig("scikit_learn.png")
