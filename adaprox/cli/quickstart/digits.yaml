batch_size: 64
passes: 60
schedule: cosine
maximize: accuracy
select_for_each: constraint.top_k
save: sparse adamw
algorithms:
  - name: optax.adamw
    learning_rate: &rates [0.003, 0.01, 0.03]
  - name: adamw
    label: sparse adamw
    learning_rate: *rates
    constraint: {top_k: [0.02, 0.05, 0.1], ramp: 0.5, layout: true}
