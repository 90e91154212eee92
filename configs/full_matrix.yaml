# Kernel features of scikit-learn's digits are strongly correlated, which a diagonal cannot see.
data:
  name: digits
  kernel: {centers: 25, width: 10}
loss: multiclass_hinge
seeds: [0, 1, 2]
algorithms:
  - name: adagrad
    label: diagonal
    learning_rate: &rates [0.3, 1, 3, 10]
  - {name: full_matrix_adagrad, label: blocks of 5, block_size: 5, learning_rate: *rates}
  - {name: full_matrix_adagrad, label: blocks of 25, block_size: 25, learning_rate: *rates}
  - {name: full_matrix_adagrad, label: sketch of rank 8, sketch_rank: 8, learning_rate: *rates}
  - {name: full_matrix_adagrad, label: sketch of rank 32, sketch_rank: 32, learning_rate: *rates}
  - {name: full_matrix_adagrad, label: "full, every 20", refresh_every: 20, learning_rate: *rates}
  - {name: full_matrix_adagrad, label: full, learning_rate: *rates}
