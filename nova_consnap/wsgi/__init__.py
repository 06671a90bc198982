"""For a WSGI server."""
