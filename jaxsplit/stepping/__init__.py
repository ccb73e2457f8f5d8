"""The step, the step rules, the loop that joins them, and its derivatives."""
