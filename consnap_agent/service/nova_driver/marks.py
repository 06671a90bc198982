"""What the controller leaves for the driver in other services' metadata."""

# In a new server's: the secret whose passphrase its vTPM is to have
TPM_SECRET = "consnap_vtpm_secret"


def tpm_secret_name(server_id: str) -> str:
    """As Nova has it."""
    return f"vTPM secret for instance {server_id}"


def sole_writer(server_id: str) -> str:
    """In a multi-attach volume's: while that server has the volume, no other may."""
    return f"consnap_sole_writer_{server_id}"
