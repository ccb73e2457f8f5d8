"""All that knows JAX's insides: users' functions, passes over jaxprs, and the loop primitive."""
