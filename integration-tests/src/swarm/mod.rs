//! The virtual-time swarm.
