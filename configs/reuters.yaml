# The text experiment of Duchi, Hazan and Singer (2011), with Reuters-21578 in place of RCV1.
# Override loss=logistic for the logistic loss, or algorithms.penalty=null for no penalty.
data:
  name: reuters
  topics: [earn, acq, money-fx, grain]
loss: hinge
seeds: [0, 1, 2, 3]
algorithms:
  - name: rda
    learning_rate: &rates [0.01, 0.03, 0.1, 0.2, 0.4, 1, 3, 10]
    penalty: &l1 {l1: 1e-4}
  - {name: ogd, learning_rate: *rates, penalty: *l1}
  - {name: adagrad_da, learning_rate: *rates, penalty: *l1}
  - {name: adagrad, learning_rate: *rates, penalty: *l1}
  - {name: ftrl_proximal, learning_rate: *rates, penalty: *l1}
  - name: passive_aggressive
    learning_rate: [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3]
  - name: arow
    regularization: [0.1, 0.3, 1, 3, 10, 30, 100, 300]
