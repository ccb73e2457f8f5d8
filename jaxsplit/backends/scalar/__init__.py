"""The scalar form: one orbit's program, with its arrays cut into their entries."""
