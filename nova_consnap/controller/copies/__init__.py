"""Copies of the histories in the operator's targets: scheduled, shown, and adopted."""
