"""What nodes say: the messages, their bytes, and the one error that a peer's bytes can raise."""
