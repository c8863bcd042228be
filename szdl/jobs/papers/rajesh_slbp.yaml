title: Rajesh and Sunil Kumar
cohort: moscow
size: {subjects: 84, segments: 84}
protocol: 10 folds over subjects
level: subject
defaults: [cv=subject, model.selection.method=cfs, model.selection.subjects=all]
figures: [top_features, confusion]
departures:
  - >-
    The paper does not say on which subjects it selects features. Selecting once on all of them gives its 29 features, so
    szdl assumes that protocol, which leaks. For new subjects, features are selected within each fold.
  - CFS and LogitBoost follow Weka's defaults, but the forests are scikit-learn's, and the random folds are not the paper's.
  - The weights of the right-hand neighbours are 2^m, which the 31 histogram bins require. The paper's equation 2 prints 2^L.
tables:
  - name: selection
    title: With and without feature selection (Table I)
    axes: [selection]
    settings: ["model.selection.method={selection}"]
    metrics: [accuracy, sensitivity, specificity, n_features]
    rows:
      - ["null", 86.90, 86.67, 87.18, 496]
      - [cfs, 91.66, 93.33, 89.74, 29]
