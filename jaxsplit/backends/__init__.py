"""What makes a batch of the loop for one orbit, and runs it on a processor."""
