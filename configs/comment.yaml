# tgbl-comment: the paper's hyper-parameters and its best range of hops.
model:
  cn_hops: "0-1"
  neighbors: 10
  memory_dim: 100
  embedding_dim: 100
  time_dim: 100
train:
  epochs: 3
  patience: 2
