# For experiments/tasks/mlp_in_loss.py.
batch_size: 100
passes: 10
seeds: [0, 1, 2]
maximize: accuracy
algorithms:
  - name: optax.adagrad
    learning_rate: [0.1, 0.3, 1]
