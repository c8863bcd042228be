title: Sharma and Acharya (2021)
cohort: warsaw
size: {subjects: 28, segments: 1142}
protocol: 10 folds over segments
defaults: [classifier=subspace_knn, "data.channels=[Cz]", model.features.l1.levels=6]
as_written: [data.lowpass=null]
as_written_words: no stated low-pass
figures: [filter_responses, roc, top_features, confusion]
departures:
  - The paper names a Butterworth filter of order 6 and no cut-off. Here it is a zero-phase high-pass at 0.5 Hz.
  - The wavelet is db6, whose coefficients equal the paper's Table 2 to the printed digits. The bandwidth that the paper states is that of another filter.
  - Where the paper says KNN for its best result, the subspace KNN is used, as in its Table 10.
  - The classifiers have MATLAB's preset values, in scikit-learn or in szdl's own code.
notes:
  - >-
    The counts in the paper's Table 8 show that its sensitivity is really the negative predictive value, its specificity
    the precision, its PPV the specificity, and its F1 that of the controls. They are shown here under the correct names.
    The metrics of its Table 7 are named correctly.
  - The paper's text gives 99.71 for six levels, and its tables 99.21 for what seems to be the same run.
  - The metrics that the paper gives for Fp2 are inconsistent with its accuracy.
  - The paper took 5.9 s to train and 0.05 s to test.
tables:
  - name: classifiers
    title: Five classifiers at Cz (Tables 4 and 5)
    axes: [classifier]
    settings: ["classifier={classifier}"]
    metrics: [accuracy, specificity, npv, precision, f1_controls, kappa]
    rows:
      - [subspace_knn, 99.21, 98.84, 99.42, 99.05, 99.13, 98.33]
      - [knn_fine, 98.77, 99.03, 98.27, 99.20]
      - [svm_gaussian, 98.42, 98.64, 97.88, 98.87]
      - [bagged_trees, 98.25, 97.48, 98.63, 97.94]
      - [boosted_trees, 98.07, 98.44, 97.32, 98.71]
  - name: balanced
    title: Classes of equal size (Table 5)
    protocol: 10 folds over a balanced subset of segments
    settings: [cv.balance=true]
    metrics: [accuracy, npv, precision, f1_controls, kappa]
    rows:
      - [98.64, 99.02, 99.02, 98.83, 97.66]
  - name: channels
    title: The best classifier for each channel (Table 6)
    protocol: 10 folds over segments, and the best of five classifiers for the channel
    axes: [channel]
    settings: ["data.channels=[{channel}]"]
    cohort_axis: channel
    best_of: [classifier=subspace_knn, classifier=knn_fine, classifier=svm_gaussian, classifier=bagged_trees, classifier=boosted_trees]
    metrics: [accuracy, specificity, npv, precision]
    rows:
      - [Fp2, 91.20, 92.90, 91.1, 91.3]
      - [F8, 92.2, 91.2, 91.4, 92.8]
      - [T4, 93.7, 93.2, 92.8, 94.3]
      - [T6, 95.0, 95.5, 93.5, 96.2]
      - [O2, 94.1, 93.9, 93.0, 95.0]
      - [Fp1, 96.8, 96.9, 95.9, 97.4]
      - [F7, 97.6, 97.6, 97.1, 98.0]
      - [T3, 98.5, 99.0, 97.7, 99.1]
      - [T5, 98.6, 99.2, 97.7, 99.3]
      - [O1, 97.7, 97.8, 97.1, 98.2]
      - [F4, 98.4, 98.4, 98.0, 98.7]
      - [C4, 98.2, 99.0, 96.9, 99.1]
      - [P4, 98.7, 99.6, 97.53, 99.6]
      - [F3, 98.2, 98.4, 97.5, 98.7]
      - [C3, 96.9, 98.6, 94.7, 98.8]
      - [P3, 98.6, 99.4, 97.5, 99.5]
      - [Fz, 97.8, 97.2, 97.8, 97.7]
      - [Pz, 99.0, 98.8, 99.0, 99.0]
      - [Cz, 99.21, 98.84, 99.42, 99.05]
  - name: loso
    title: One subject left out at a time (Table 7)
    protocol: one subject left out at a time
    settings: [cv=loso]
    metrics: [accuracy, sensitivity, specificity, f1]
    rows:
      - [97.20, 96.49, 98.06, 97.42]
  - name: holdouts
    title: Hold-outs (Tables 8 and 9)
    protocol: a hold-out of segments
    axes: [holdout]
    settings: ["cv.test_fraction={holdout}"]
    metrics: [accuracy, npv, precision, f1_controls]
    rows:
      - [0.1, 99.12, 100, 98.44, 99.01]
      - [0.2, 98.68, 99.02, 98.41, 98.54]
      - [0.3, 99.42, 99.35, 99.47, 99.35]
      - [0.4, 98.90, 98.55, 99.20, 98.79]
      - [0.5, 98.60, 98.83, 98.41, 98.44]
  - name: levels
    title: Levels of the decomposition (its discussion)
    axes: [levels]
    settings: ["model.features.l1.levels={levels}"]
    metrics: [accuracy]
    rows:
      - [3, 92.72]
      - [4, 94.96]
      - [5, 98.83]
      - [6, 99.71]
      - [7, 97.23]
  - name: lowpass
    title: With the 45 Hz low-pass of experiment=sharma2021 (not in the paper)
    settings: [data.lowpass=45]
    metrics: [accuracy]
    rows:
      - [null]
