batch_size: 8
passes: 4
plots: []
checkpoint_seconds: 0
algorithms:
  - {name: adam, learning_rate: [0.01, 0.1], constraint: {top_k: 0.5, ramp: 0.5, mask: kernel}}
  - {name: optax.sgd, learning_rate: 0.1}
