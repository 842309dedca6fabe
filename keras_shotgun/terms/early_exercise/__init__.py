"""`EarlyExercise`: the term, and the bounds on its value."""
