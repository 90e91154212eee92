# The income experiment of Duchi, Hazan and Singer (2011): binned columns and their products.
data:
  name: census
  bins: 5
  products: 3500
loss: hinge
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
train_fraction: [0.05, 0.1, 0.25, 0.5, 1]
tune_on: 10000
plots: [train_fraction, learning_curves]
algorithms:
  - name: arow
    regularization: [3, 10, 30, 100, 300, 1000]
  - name: passive_aggressive
    learning_rate: [0.0003, 0.001, 0.002, 0.005, 0.01, 0.03]
  - name: rda
    learning_rate: &plain [0.03, 0.06, 0.1, 0.2, 0.4, 1]
  - name: adagrad_da
    learning_rate: &adaptive [0.01, 0.02, 0.04, 0.07, 0.1, 0.2]
  - {name: rda, label: rda ℓ1, learning_rate: *plain, penalty: &l1 {l1: 1e-4}}
  - {name: adagrad_da, label: adagrad_da ℓ1, learning_rate: *adaptive, penalty: *l1}
