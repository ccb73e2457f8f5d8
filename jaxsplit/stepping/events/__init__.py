"""What the loop looks for within a step: the zeros of a condition, and switches in a force."""
