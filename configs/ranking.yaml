# One ranker for each of the 20 largest Reuters topics, each trained on 100,000 random pairs.
# For your own file with qid: fields, override data=null data.train=FILE data.holdout=0.25
data:
  name: reuters
  topics: 20
loss: ranking_hinge
pairs: 100000
seeds: [0, 1]
# The pairs reuse the training documents, so online error would reward learning them by heart.
validation: 0.2
plots: [precision, learning_curves]
algorithms:
  - name: adagrad_da
    learning_rate: [0.003, 0.01, 0.03, 0.1]
    penalty: &l1 {l1: 1e-5}
  - name: arow
    regularization: [1, 10, 100, 1000]
  - name: passive_aggressive
    learning_rate: [0.0001, 0.001, 0.01, 0.1]
  - name: rda
    learning_rate: [0.003, 0.01, 0.03, 0.1]
    penalty: *l1
