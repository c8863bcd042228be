title: Koh et al. (2022)
cohort: warsaw
size: {subjects: 28, segments: 1142}
protocol: 10 folds over segments
defaults: [classifier=knn5]
figures: [lcp_images, accuracy_by_fold, top_features, confusion]
departures:
  - The STFT has 256 points, which the paper does not state. Each spectrogram is scaled to the range 0 to 1.
  - The t-test keeps the features with p below 0.05 in each fold's training segments.
  - If the least-squares fit for a pattern is singular, the minimum-norm solution is used.
  - The SVMs have C = 1, on standardised features.
tables:
  - name: classifiers
    title: Six classifiers (Table 4)
    axes: [classifier]
    settings: ["classifier={classifier}"]
    metrics: [accuracy, sensitivity, specificity, precision]
    rows:
      - [svm_gaussian, 93.96, 90.25, 98.45, 98.61]
      - [knn5, 97.20, 96.81, 97.67, 98.07]
      - [svm_quadratic, 95.97, 94.72, 97.48, 97.90]
      - [svm_cubic, 96.23, 94.88, 97.86, 98.22]
      - [svm_linear, 92.82, 88.34, 98.25, 98.41]
      - [tree, 90.20, 92.01, 88.01, 90.36]
