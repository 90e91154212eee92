# Test error against the share of non-zero weights, as the ℓ1 strength grows.
data:
  name: reuters
  topics: [earn, acq, money-fx, grain]
loss: hinge
seeds: [0, 1, 2, 3]
select_for_each: penalty.l1
plots: [sparsity]
algorithms:
  - name: adagrad
    learning_rate: &rates [0.03, 0.1, 0.3, 1]
    penalty: &l1 {l1: [1e-8, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1]}
  - {name: adagrad_da, learning_rate: *rates, penalty: *l1}
  - {name: ftrl_proximal, learning_rate: *rates, penalty: *l1}
  - name: arow
    regularization: [0.3, 1, 3, 10]
