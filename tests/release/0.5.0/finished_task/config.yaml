algorithms:
- name: adam
  learning_rate: [0.01, 0.1]
  constraint:
    top_k: [0.5]
    mask: [kernel]
    ramp: [0.5]
- name: optax.sgd
  learning_rate: [0.1]
seeds: [0]
passes: 4
widen: 0
best_pass: false
plots: []
memory_gb: 2.0
checkpoint_seconds: 0.0
batch_size: 8
shuffle: true
schedule: constant
warmup_steps: 0
