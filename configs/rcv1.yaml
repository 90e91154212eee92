# The text experiment of Duchi, Hazan and Singer (2011), on all of RCV1 as TF-IDF words.
# It downloads about 650 MB. This config has not been run at full size.
data:
  name: rcv1
  topics: [ECAT, CCAT, GCAT, MCAT]
  holdout: 0.25
loss: hinge
seeds: [0, 1, 2, 3]
algorithms:
  - name: rda
    learning_rate: &plain_rates [1, 3, 10, 30, 100, 300, 1000, 3000]
    penalty: &l1 {l1: 1e-6}
  - {name: ogd, learning_rate: *plain_rates, penalty: *l1}
  - name: adagrad_da
    learning_rate: &rates [0.03, 0.1, 0.2, 0.4, 1, 2, 4, 10]
    penalty: *l1
  - {name: adagrad, learning_rate: *rates, penalty: *l1}
  - {name: ftrl_proximal, learning_rate: *rates, penalty: *l1}
  - {name: passive_aggressive, learning_rate: *rates}
  - name: arow
    regularization: [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30]
