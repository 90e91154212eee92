# scikit-learn's handwritten digits, one image at a time.
data:
  name: digits
  kernel: {centers: 400, width: 3}
loss: multiclass_hinge
passes: 2
algorithms:
  - name: adagrad
    learning_rate: &rates [0.03, 0.1, 0.3, 1, 3]
  - name: adagrad_da
    learning_rate: *rates
  - name: ogd
    learning_rate: *rates
  - name: ftrl_proximal
    label: group-sparse ftrl
    learning_rate: *rates
    penalty: {group_l2: 3e-3}  # drops all ten weights of a feature at once
