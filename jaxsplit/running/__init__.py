"""The entry points: arguments, batches, devices and progress."""
