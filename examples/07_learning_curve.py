"""Find out whether more subjects would help, by refitting a run's folds on fewer training subjects."""

import shutil

import szdl

cohort = szdl.load("demo", "data.subjects=48", "data.seconds=10", "data.effect=0.3")
run = szdl.train("invariant", cohort, "cv.folds=3")
curve = run.learning_curve(sizes=[8, 16, 24], draws=2)
print(curve.table, curve.verdict, sep="\n")
shutil.copy(curve.figure, "learning_curve.png")
