data: {train: ../clicks.vw, holdout: 0.2, seed: 0,
  stratify: true, scale: true, column_rules: 3, group_copies: true, skip_unlabelled: false}
loss: logistic
algorithms:
- name: ftrl_proximal
  learning_rate: [0.03, 0.1, 0.3, 1.0]
  initial_accumulator_value: [1.0]
  penalty:
    l1: [3.0e-05]
    l2_squared: [0.001, 0.01, 0.1, 1.0]
seeds: [0]
bias: true
shuffle: true
batch_size: 1
passes: 4
train_fraction: [1.0]
pairs: 100000
stream: false
shuffle_buffer: 100000
plots: []
cpu_kernel: true
memory_gb: 0.25
checkpoint_seconds: 60.0
widen: 4
best_pass: false
task: binary
folds: 5
select_on: log_loss
average_passes: 2
refit: true
quantile: 0.5
blend: false
