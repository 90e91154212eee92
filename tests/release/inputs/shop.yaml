data: {train: shop.csv, label: spent, products: [[city, price]]}
loss: squared
passes: 4
plots: []
algorithms: [{name: adagrad, learning_rate: 0.5}]
