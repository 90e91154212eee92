"""A traced model as one flat graph, in which idioms can be found and replaced."""
