"""All of ConSnap that runs on a compute host."""
