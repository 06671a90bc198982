"""The Horizon plugin. It speaks to the REST API alone, as the user who is logged in."""
