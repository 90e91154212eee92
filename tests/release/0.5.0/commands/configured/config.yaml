data:
  train: ../shop.csv
  seed: 0
  label: spent
  products:
  - [city, price]
  stratify: false
  scale: false
  column_rules: 1
  group_copies: false
  skip_unlabelled: false
loss: squared
algorithms:
- name: adagrad
  learning_rate: [0.5]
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
memory_gb: 2.0
checkpoint_seconds: 60.0
widen: 0
best_pass: false
select_on: error
average_passes: 0
refit: false
quantile: 0.5
blend: false
