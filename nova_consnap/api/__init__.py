"""The REST API. It keeps no state, and asks the controller for everything."""
