"""Config files and the values of their directives."""
