# tgbl-comment: the paper's hyper-parameters and its best range of hops.
for_model:
  tncn:
    model: &sizes
      cn_hops: "0-1"
      neighbors: 10
      memory_dim: 100
      embedding_dim: 100
      time_dim: 100
      scale_large_features: false
      edge_features: 2  # the word counts; TGB added the score after the paper's runs
    train:
      epochs: 3
      patience: 2
      batch_size: 25600
    # The large-batch recipe (docs/clusters.md). It was measured on a smaller stream, not on this one.
    # With --batch-size 200 it does not apply, which leaves the paper's setting.
    large_batch:
      train:
        epochs: 4
        lr: 5e-4
        warmup_steps: 20
        schedule: cosine
        loss: softmax
  tgn:  # the paper's setting: the recipe was not measured for it
    model: *sizes
    train: {epochs: 3, patience: 2}
  tncn-plus:
    train:
      batch_size: 102400  # leaves 300 steps an epoch or more
    engine:
      eval_batches: 256
    model:
      max_pairs: 67108864  # 2.75 GiB: most of Comment's events are a new pair
