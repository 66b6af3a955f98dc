"""Lua scripts and function libraries. Nothing here imports lupa until the first script arrives."""
