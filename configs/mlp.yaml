# For experiments/tasks/mlp.py. With no penalty, both algorithms take the same steps.
batch_size: 100
passes: 10
seeds: [0, 1, 2]
maximize: accuracy
save: ftrl_proximal
algorithms:
  - name: optax.adagrad
    learning_rate: &rates [0.1, 0.3, 1]
  - name: ftrl_proximal
    learning_rate: *rates
    initial_accumulator_value: 0.1
    penalty: {group_l2: 0.002, axis: 0, mask: hidden/kernel}
