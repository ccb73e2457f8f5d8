"""N bodies on one long step, inside which each close group takes steps of its own."""
