"""The near part of a long step: finding the groups, and the motion within each."""
