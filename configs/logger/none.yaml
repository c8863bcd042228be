name: none
project: szdl
entity: null
share_predictions: false # true also sends each subject's name and probability
