"""The flags of the commands. Each is a promise, so none may be abbreviated."""
