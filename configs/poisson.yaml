# For experiments/tasks/poisson.py.
batch_size: 128
passes: 100
schedule: cosine
warmup_steps: 50
seeds: [0, 1, 2]
plots: [loss, seconds, learning_rate]
algorithms:
  - {name: optax.adamw, learning_rate: &rates [0.003, 0.01, 0.03, 0.1]}
  - {name: optax.contrib.muon, learning_rate: *rates}
  - {name: soap, learning_rate: *rates}
