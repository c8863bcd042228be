# The settings of the torchvision networks, such as AlexNet.
frozen: false # true trains only the last layer, on embeddings that are computed once
head_learning_rate: 1.0e-3
frontend:
  # All folds share the frozen embeddings, so each image is then scaled by itself, and not by one fold's statistics.
  scaling: ${if:${model.frozen},image,train}
network:
  _target_: szdl.models.networks.backbone.Backbone
  weights: imagenet # imagenet, a local file or a Hugging Face name
