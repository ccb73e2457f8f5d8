"""The fit of an orbit to observations, and what follows from its covariance."""
