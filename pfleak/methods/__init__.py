"""The result type and one module per locator."""
