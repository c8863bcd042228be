frozen: false # true trains the last layer alone, on embeddings computed once
head_learning_rate: 1.0e-3
frontend:
  # Embeddings that all folds share cannot take their scale from one fold's training subjects.
  scaling: ${if:${model.frozen},image,train}
network:
  _target_: szdl.models.networks.backbone.Backbone
  weights: imagenet # or a local file, or a Hugging Face name
