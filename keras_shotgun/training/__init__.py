"""The Keras model, its loop and its optimizers."""
