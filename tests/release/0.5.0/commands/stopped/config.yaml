data:
  train: ../shop.csv
  holdout: 0.2
  seed: 0
  label: spent
  columns: {day: date, store_id: category, city: category, price: number, note: text}
  stratify: true
  scale: true
  text:
    tfidf: true
    min_count: 1
    ngrams: [1, 2]
  column_rules: 3
  day_first: true
  group_copies: false
  skip_unlabelled: false
loss: squared
algorithms:
- name: ftrl_proximal
  learning_rate: [1.5, 3.0, 6.0]
  initial_accumulator_value: [1.0]
  penalty:
    l1: [2.0e-05]
    l2_squared: [5.0e-06, 5.0e-05, 0.0005]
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
checkpoint_seconds: 0.0
widen: 4
best_pass: false
task: regression
folds: 5
select_on: error
average_passes: 2
refit: true
quantile: 0.5
blend: false
