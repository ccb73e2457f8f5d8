"""The scalar form as JAX again, with an array over the orbits for each value: one kernel a step."""
