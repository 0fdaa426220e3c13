"""Outcome families, a file for each. Other code asks the family; docs/architecture.md says how to add one."""
