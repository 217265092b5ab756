"""The lasso, ridge, elastic net, SCAD and MCP, for the methods that take ``penalty``."""
