"""Snapshots in the HDF5 layout of Gadget, which Arepo, GIZMO and SWIFT share."""
