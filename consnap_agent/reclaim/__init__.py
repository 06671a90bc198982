"""The paper's space manager: thinning a history with age, and freeing its space."""
