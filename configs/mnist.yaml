# The digits experiment of Duchi, Hazan and Singer (2011). A group is a feature's ten weights.
data:
  name: mnist
  kernel: {centers: 3000, width: 20}
loss: multiclass_hinge
seeds: [0, 1, 2, 3]
tune_on: 5000
plots: [mistakes]
algorithms:
  - name: passive_aggressive
    learning_rate: [0.01, 0.03, 0.1, 0.3, 1]
  - name: adagrad_da
    learning_rate: &adaptive [0.03, 0.06, 0.1, 0.2, 0.4]
  - name: rda
    learning_rate: &plain [0.3, 1, 2, 4, 10]
  - {name: adagrad_da, label: adagrad_da ℓ1/ℓ2 5e-4, learning_rate: *adaptive, penalty: {group_l2: 5e-4}}
  - {name: adagrad_da, label: adagrad_da ℓ1/ℓ2 1e-3, learning_rate: *adaptive, penalty: {group_l2: 1e-3}}
  - {name: adagrad_da, label: adagrad_da ℓ1/ℓ∞ 1e-3, learning_rate: *adaptive, penalty: {group_linf: 1e-3}}
  - {name: rda, label: rda ℓ1/ℓ2 5e-4, learning_rate: *plain, penalty: {group_l2: 5e-4}}
  - {name: rda, label: rda ℓ1/ℓ2 1e-3, learning_rate: *plain, penalty: {group_l2: 1e-3}}
  - {name: rda, label: rda ℓ1/ℓ∞ 1e-3, learning_rate: *plain, penalty: {group_linf: 1e-3}}
