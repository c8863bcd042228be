title: Khare et al. (2021)
cohort: kaggle
size: {subjects: 81, segments: 7716}
protocol: 10 folds over trials
defaults: [model=spwvd_cnn]
as_written: [data.highpass=0.5, data.lowpass=15, data.sfreq=null]
as_written_words: a band-pass of 0.5 to 15 Hz and no resampling
on_cohort:
  model=stft_: [model.frontend.transform.seconds=0.125] # 128 samples, so 24 columns
figures: [maps, curves, confusion]
departures:
  - >-
    The paper has one signal for each trial, and does not say how it was derived from 64 electrodes. Here each electrode is an
    input channel of the image; on the Kaggle cohort they are Fz, FCz, Cz, FC3, FC4, C3, C4, CP3 and CP4.
  - The CNN's numbers of filters and its batch normalisation were chosen for szdl. Like the paper's, it has about a million parameters.
  - >-
    The band-pass is a zero-phase Butterworth filter of order 4. The images reach 45 Hz, and are compressed and then scaled
    with statistics of the training folds. The STFT's window is 128 samples on the Kaggle cohort and 0.5 s elsewhere, and the Kaiser windows have beta 3 pi.
    The paper states none of these.
  - >-
    The paper scores the test trials every third iteration. Here a network is tested once, after training, so the curves
    show the training accuracy and that one test score.
notes:
  - >-
    The counts in the paper's Table IV show that its sensitivity is really the precision, its precision the sensitivity,
    and its specificity the negative predictive value. They are shown here under the correct names.
  - >-
    The paper's CNN, AlexNet, ResNet50 and VGG16 have about 1, 61, 25.5 and 138 million parameters, and took 32, 37, 164
    and 400 minutes for each fold.
tables:
  - name: networks
    title: Each time-frequency transform and network (Tables I to III)
    axes: [condition, network, map]
    settings: ["data.conditions=[{condition}]", "model={map}_{network}"]
    cohort_axis: condition
    across: map
    metrics: [accuracy, sensitivity, specificity, precision, npv, mcc, f1]
    rows:
      - [1, alexnet, stft, 78.40]
      - [1, alexnet, cwt, 90.28]
      - [1, alexnet, spwvd, 93.33, 93.88, null, 94.89, 91.07, 86.17, 94.4]
      - [1, vgg16, stft, 78.56]
      - [1, vgg16, cwt, 89.20]
      - [1, vgg16, spwvd, 93.09, 94.53, null, 93.94, 91.82, 85.62, 94.2]
      - [1, resnet50, stft, 79.18]
      - [1, resnet50, cwt, 90.19]
      - [1, resnet50, spwvd, 93.34, 94.23, null, 94.60, 91.49, 86.17, 94.4]
      - [1, cnn, stft, 79.17]
      - [1, cnn, cwt, 90.64]
      - [1, cnn, spwvd, 93.36, 94.66, 91.44, 94.25, 92.03, 86.19, 94.5]
      - [2, alexnet, stft, 50.53]
      - [2, alexnet, cwt, 57.67]
      - [2, alexnet, spwvd, 61.31]
      - [2, vgg16, stft, 51.03]
      - [2, vgg16, cwt, 58.29]
      - [2, vgg16, spwvd, 60.53]
      - [2, resnet50, stft, 52.53]
      - [2, resnet50, cwt, 59.40]
      - [2, resnet50, spwvd, 61.19]
      - [2, cnn, stft, 51.97]
      - [2, cnn, cwt, 58.82]
      - [2, cnn, spwvd, 61.76]
      - [3, alexnet, stft, 52.13]
      - [3, alexnet, cwt, 53.24]
      - [3, alexnet, spwvd, 65.16]
      - [3, vgg16, stft, 52.41]
      - [3, vgg16, cwt, 52.39]
      - [3, vgg16, spwvd, 65.67]
      - [3, resnet50, stft, 51.88]
      - [3, resnet50, cwt, 54.85]
      - [3, resnet50, spwvd, 66.52]
      - [3, cnn, stft, 51.49]
      - [3, cnn, cwt, 54.63]
      - [3, cnn, spwvd, 66.64]
