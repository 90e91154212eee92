data: {train: fruit.csv, label: state, holdout: 0.25}
loss: logistic
passes: 4
bias: true
shuffle: false
validation: 0.2
checkpoint_seconds: 0
algorithms:
  - {name: adagrad_da, learning_rate: 0.5, penalty: {l1: 1e-3}}
  - {name: arow, regularization: 1}
  - {name: adagrad, learning_rate: 0.5, average: uniform}
  - {name: ogd, learning_rate: 0.5, constraint: {box: {lower: -.inf, upper: 1}}}
