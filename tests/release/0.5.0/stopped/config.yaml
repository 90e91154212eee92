data: {train: ../fruit.csv, holdout: 0.25, seed: 0, label: state,
  stratify: false, scale: false, column_rules: 1, group_copies: false, skip_unlabelled: false}
loss: logistic
algorithms:
- name: adagrad_da
  learning_rate: [0.5]
  penalty:
    l1: [0.001]
- name: arow
  regularization: [1.0]
- name: adagrad
  average: [uniform]
  learning_rate: [0.5]
- name: ogd
  learning_rate: [0.5]
  constraint:
    box:
      lower: [-.inf]
      upper: [1.0]
seeds: [0]
bias: true
shuffle: false
batch_size: 1
passes: 4
train_fraction: [1.0]
pairs: 100000
stream: false
shuffle_buffer: 100000
validation: 0.2
plots: [learning_curves]
cpu_kernel: true
memory_gb: 2.0
checkpoint_seconds: 0.0
widen: 0
best_pass: false
select_on: error
average_passes: 0
refit: false
quantile: 0.5
blend: false
