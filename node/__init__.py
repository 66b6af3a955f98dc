"""One data-serving process. docs/architecture.md has the tour."""
