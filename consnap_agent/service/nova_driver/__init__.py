"""What the agent and the Nova driver tell each other through the handover folder."""
