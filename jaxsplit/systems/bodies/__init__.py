"""What the N-body systems do with small bodies, and with bodies that collide or escape."""
